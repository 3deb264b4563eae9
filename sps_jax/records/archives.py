"""Reading an .npz file that may be damaged."""

import io
import lzma
import tokenize
import zipfile
import zlib
from typing import BinaryIO

import numpy as np

MAX_BYTES = 2**30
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
