"""`python -m sps_jax`, without the cost of a new process."""

import runpy
import sys
from unittest import mock

import pytest


def main(arguments):
    """Run it, and give its exit status."""
    with mock.patch.object(sys, "argv", ["sps-jax", *arguments]), pytest.raises(SystemExit) as end:
        runpy.run_module("sps_jax", run_name="__main__")
    return end.value.code
