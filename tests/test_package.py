import doctest
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import sps_jax as sps

PACKAGE = Path(sps.__file__).parent
SOURCES = sorted(PACKAGE.rglob("*.py"))


def test_import_changes_nothing_and_loads_little():
    script = """
import sys, jax
before = dict(jax.config.values)
from sps_jax import *
assert callable(fit) and all(jax.config.values[k] == v for k, v in before.items())
assert not {"matplotlib", "pandas", "polars", "tqdm"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", [x for x in SOURCES if ">>>" in x.read_text()], ids=lambda x: x.stem
)
def test_docstring_examples(path):
    name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
    failed, tried = doctest.testmod(importlib.import_module(name))
    assert tried > failed == 0
