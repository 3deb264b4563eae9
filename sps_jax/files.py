"""Writing files so that a failure, or a kill, leaves what was there before."""

import contextlib
import csv
import io
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> None:
    """Fail now, rather than after the work."""
    target = Path(path).resolve()
    if not (target.parent.is_dir() and os.access(target.parent, os.W_OK)):
        raise OSError(f"Cannot write {path}. Choose a folder that exists and is writable.")
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise OSError(f"Cannot write {path}: it may not be replaced. Choose another file.")


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A stream whose content takes the place of `path` only once it is complete."""
    check_writable(path)
    target = Path(path).resolve()
    draft = target.with_name(f".sps-{secrets.token_hex(6)}.part")  # tempfile's would be private.
    try:
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        with contextlib.suppress(OSError):  # There is no old file, or the disk has no modes.
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def write_bytes(path: PathLike, contents: bytes) -> None:
    with replacing(path) as stream:
        stream.write(contents)


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run a name that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@")) else cell


def write_csv(path: PathLike, columns: Mapping[str, Iterable[Any]]) -> None:
    """Write named columns as UTF-8."""
    text = io.StringIO()
    rows: list[Sequence[Any]] = [list(columns), *zip(*columns.values(), strict=True)]
    csv.writer(text, lineterminator="\n").writerows(map(_as_text, row) for row in rows)
    write_bytes(path, text.getvalue().encode())


def figure_format(path: PathLike) -> str:
    """The image format that a file's name asks for."""
    ending = Path(path).suffix.lower()[1:]
    if ending not in ("png", "pdf", "svg"):
        raise ValueError(f"Cannot tell the image format of {path}. End it in .png, .pdf or .svg.")
    return ending


def write_figure(path: PathLike, axes: Any) -> None:
    """Write the figure that `axes` is in."""
    with replacing(path) as stream:
        axes.figure.savefig(stream, format=figure_format(path), dpi=150)


def new_axes() -> Any:
    """Axes that need neither a screen nor pyplot."""
    from matplotlib.figure import Figure

    return Figure(figsize=(6.4, 4.2), layout="constrained").subplots()
