import ast
import doctest
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import sps_jax as sps

PACKAGE = Path(sps.__file__).parent
LAYERS = ["kernels", "core", "distributions", "bounds", "montecarlo", "datasets", "files"]
LAYERS += ["records", "reading", "inputs", "search", "fitting", "plot", "paper", "cli"]
SOURCES = sorted(PACKAGE.rglob("*.py"))


@pytest.mark.portability
def test_import_changes_nothing_and_loads_little():
    script = """
import sys, jax
before = dict(jax.config.values)
from sps_jax import *
assert callable(fit) and all(jax.config.values[k] == v for k, v in before.items())
assert not {"matplotlib", "pandas", "polars", "tqdm"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_imports_point_one_way():
    for path in SOURCES:
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and parts[0] in LAYERS:
                target = (node.module or node.names[0].name).split(".")[0]
                assert target not in LAYERS[LAYERS.index(parts[0]) + 1 :], path


@pytest.mark.parametrize(
    "path", [x for x in SOURCES if ">>>" in x.read_text()], ids=lambda x: x.stem
)
def test_docstring_examples(path):
    name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
    failed, tried = doctest.testmod(importlib.import_module(name))
    assert tried > failed == 0
