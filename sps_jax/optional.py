"""The libraries of the `tables` extra, which load when they are first needed."""

import importlib
from typing import Any


def library(name: str, purpose: str) -> Any:
    """The module, or an error with the command that installs it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {name.partition('.')[0]}, which is in the tables extra. "
            'In a clone of sps-jax, run: pip install ".[tables]"'
        ) from error
