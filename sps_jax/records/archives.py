"""Reading an .npz file that may be damaged."""

import io
import json
import lzma
import tokenize
import zipfile
import zlib
from collections.abc import Callable
from typing import Any, BinaryIO, TypeVar

import numpy as np

from ..files import PathLike

T = TypeVar("T")

MAX_BYTES = 2**30
_DAMAGE = (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)
_UNREADABLE = (
    ArithmeticError,
    EOFError,
    MemoryError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    lzma.LZMAError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


def read_arrays(stream: BinaryIO) -> dict[str, np.ndarray]:
    """Every array of an .npz file, without pickle. Damage is a ValueError that gives the cause.

    A zip member's checksum is compared only at its end. `numpy.load` parses an array's header
    before that, and stops where the header says, so here each member is first read whole.
    """
    try:
        with zipfile.ZipFile(stream) as archive:
            members = archive.infolist()
            if sum(member.file_size for member in members) > MAX_BYTES:
                raise ValueError("it unpacks to more than 1 GiB")
            # The list of members has no checksum, and a false comment would hide the rest of it.
            if any(member.comment for member in members):
                raise ValueError("its list of arrays is damaged")
            contents = {x.filename: archive.open(x).read(x.file_size + 1) for x in members}
        return {
            name.removesuffix(".npy"): np.lib.format.read_array(io.BytesIO(x), allow_pickle=False)
            for name, x in contents.items()
            if name.endswith(".npy")
        }
    except _UNREADABLE as error:
        raise ValueError(str(error)) from error


def read_versioned(
    path: PathLike, form: str, version: int, build: Callable[[Any, Any], T], *, remedy: str
) -> T:
    """`build(header, arrays)` of a file whose header names the format `form`, up to `version`."""
    with open(path, "rb") as stream:
        try:
            arrays = read_arrays(stream)
            header = json.loads(arrays["header"].item()) if "header" in arrays else {}
            if header.get("format") != form or not header["version"] >= 1:
                raise ValueError("it has no such header")
            if header["version"] <= version:
                return build(header, arrays)
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is not a {form.removeprefix('sps-jax ')} saved by sps-jax, or is "
                f"truncated or damaged ({error}). {remedy}"
            ) from error
    raise ValueError(
        f"{path} has format version {header['version']}, which is newer than this release reads "
        f"({version}). Upgrade sps-jax."
    )
