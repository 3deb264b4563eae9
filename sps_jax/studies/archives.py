"""Reading an .npz file that may be damaged."""

import json
import math
import os
from collections.abc import Callable
from typing import Any, BinaryIO, TypeVar

import numpy as np

from ..files import PathLike
from ..support import checks

T = TypeVar("T")

MAX_BYTES = 2**30  # For a compressed file. What sps-jax writes is not, and opens at any size.


def read_arrays(stream: BinaryIO, max_bytes: float = math.inf) -> dict[str, np.ndarray]:
    """Every array of an .npz file. Damage may raise nearly any exception."""
    with np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
        members: Any = archive.zip
        if sum(x.file_size for x in members.infolist()) > max_bytes:
            raise ValueError(f"it unpacks to more than {checks.bytes_text(max_bytes)}")
        # NumPy stops where an array's header says, which may be before the checksum is compared.
        if damaged := members.testzip():
            raise ValueError(f"{damaged} fails its checksum")
        return dict(archive)


def newer_format(path: PathLike, found: int, newest: int) -> ValueError:
    return ValueError(
        f"{path} has format version {found}, which is newer than this release reads ({newest}). "
        "Upgrade sps-jax."
    )


def read_versioned(
    path: PathLike, form: str, version: int, build: Callable[[Any, Any], T], *, remedy: str
) -> T:
    """`build(header, arrays)` of a file whose header names the format `form`, up to `version`."""
    with open(path, "rb") as stream:
        try:
            arrays = read_arrays(stream, max(MAX_BYTES, os.path.getsize(path)))
            header = json.loads(arrays["header"].item()) if "header" in arrays else {}
            if header.get("format") != form or not header["version"] >= 1:
                raise ValueError("it has no such header")
            if header["version"] <= version:
                return build(header, arrays)
        except Exception as error:
            raise ValueError(
                f"{path} is not a {form.removeprefix('sps-jax ')} saved by sps-jax, or is "
                f"truncated or damaged ({error}). {remedy}"
            ) from error
    raise newer_format(path, header["version"], version)
