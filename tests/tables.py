"""What `sps-jax fit` reads from a file, without the cost of fitting it."""

import contextlib
import io
from types import SimpleNamespace
from unittest import mock

import numpy as np

import sps_jax as sps

from command_line import main


def read(path, columns=(), **options):
    """The `columns` or a `formula`'s, the blocks and the notes. A refusal is a ValueError."""
    words = [f"--{'x' if i else 'y'}={name}" for i, name in enumerate(columns)]
    for name, values in options.items():
        words += [f"--{name.replace('_', '-')}={x}" for x in np.atleast_1d(values)]
    with (
        mock.patch.object(sps, "fit", return_value="") as fit,
        contextlib.redirect_stderr(io.StringIO()) as said,
    ):
        if main(["fit", str(path), *words]):
            raise ValueError(said.getvalue())
    given = fit.call_args.kwargs
    found = given.get("data") or given["y"] | (given["phi"] or {})
    n = len(next(iter(found.values())))
    return SimpleNamespace(columns=found, n=n, blocks=given["blocks"], notes=said.getvalue())
