"""One sheet of a workbook, as tab-separated lines that are numbered as its rows are."""

import functools
import io
import re
import zipfile
import zlib
from typing import Any
from xml.etree import ElementTree

from ...optional import library
from ...support.cells import is_missing
from .columns import matches, position
from .lines import check_unpacked, tabbed_lines

_ZIP, _COMPOUND = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_UNREADABLE = (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, ElementTree.ParseError)

# What Calamine does not tell of an .xlsx sheet is read from its XML.
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]{1,3})(\d{1,9})["'][^>]*(?<!/)>""")
_UNCALCULATED = re.compile(
    rb"""<c (r="\w+")(?![^>]*t="str")[^>]*><f[^<]*</f>(?:<v ?/>|<v></v>)?</c>"""
)
_HIDDEN_ROW = re.compile(rb"""<(?:\w+:)?row\s[^>]*\bhidden=["'](?:1|true)""")


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _COMPOUND))


def _repacked(data: bytes) -> tuple[bytes, dict[str, bytes]]:
    """A zipped workbook with #N/A for each formula without a value, and each .xlsx sheet's XML."""
    packed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(packed, "w") as new:
        check_unpacked(sum(entry.file_size for entry in old.infolist()))
        members = {x.filename: old.open(x).read(x.file_size + 1) for x in old.infolist()}
        for name, content in members.items():
            new.writestr(name, _UNCALCULATED.sub(rb'<c \1 t="e"><v>#N/A</v></c>', content))
    links = ElementTree.fromstring(members.get("xl/_rels/workbook.xml.rels", b"<none/>"))
    book = ElementTree.fromstring(members.get("xl/workbook.xml", b"<none/>"))
    targets = {x.get("Id"): x.get("Target", "").lstrip("/").removeprefix("xl/") for x in links}
    return packed.getvalue(), {
        sheet.get("name", ""): members.get(f"xl/{targets.get(link)}", b"")
        for sheet in book.iterfind(".//{*}sheet")
        for attribute, link in sheet.items()
        if attribute.endswith("}id")
    }


@functools.cache
def _column(letters: bytes) -> int:
    return functools.reduce(lambda number, letter: 26 * number + letter - ord("A") + 1, letters, 0)


def _check_no_far_cell(name: str, xml: bytes) -> None:
    """Refuse a sheet that is nearly all empty: every cell up to its last would be stored."""
    count, lowest, rightmost = 0, (0, b""), (0, b"")
    for cell in _FILLED_CELL.finditer(xml):
        count += 1
        lowest = max(lowest, (int(cell[2]), cell[1] + cell[2]))
        rightmost = max(rightmost, (_column(cell[1]), cell[1] + cell[2]))
    if lowest[0] * rightmost[0] > max(10**6, 20 * count):
        far = b" and ".join(sorted({lowest[1], rightmost[1]})).decode()
        raise ValueError(
            f"The sheet {name!r} has only {count:,} filled cells, but reaches out to cell {far}. "
            "Delete what lies far from the table."
        )


def _sheets_to_try(book: Any, sheet: str | None) -> list[str]:
    """The sheet that was asked for, or else the visible ones."""
    names = book.sheet_names
    if sheet is None:
        return [x.name for x in book.sheets_metadata if str(x.visible).endswith(".Visible")]
    found = matches(sheet, names) or [i for i in range(len(names)) if i == position(sheet)]
    if not found:
        raise ValueError(f"There is no sheet {sheet!r}. Give --sheet one of {names}.")
    return [names[found[0]]]


def workbook_lines(data: bytes, sheet: str | None) -> tuple[list[str], list[str]]:
    """The rows of `sheet`, or of the first visible sheet that has any, and notes on them."""
    calamine = library("python_calamine", "A workbook")
    try:
        data, xml = _repacked(data) if data.startswith(_ZIP) else (data, {})
        book = calamine.load_workbook(io.BytesIO(data))
        for name in _sheets_to_try(book, sheet):
            _check_no_far_cell(name, xml.get(name, b""))
            cells = book.get_sheet_by_name(name, load_merged_cells=False)
            if cells.height:
                break
        else:
            raise ValueError(f"The sheet is empty. Give --sheet one of {book.sheet_names}.")
    except (calamine.CalamineError, OSError, *_UNREADABLE) as error:
        raise ValueError(
            f"The file cannot be read as a workbook ({error}). It may be damaged, have a password "
            "or a cell far from its table, or be another kind of archive. Save the table as CSV."
        ) from None

    def shown(cell: Any) -> Any:
        if isinstance(cell, calamine.CellError):
            return cell.value if cell.value and is_missing(cell.value) else "#N/A"
        return cell

    last_row, last_column = cells.end
    check_unpacked(8 * (last_row + 1) * (last_column + 1))
    rows = cells.to_python(skip_empty_area=False, preserve_errors=True)
    notes = []
    if sheet is None and len(book.sheet_names) > 1:
        notes.append(
            f"Read the sheet {name!r}, of {book.sheet_names}. Choose another with --sheet."
        )
    if hidden := len(_HIDDEN_ROW.findall(xml.get(name, b""))):
        notes.append(f"The sheet has {hidden} hidden or filtered row(s), which are read too.")
    return tabbed_lines(map(shown, row) for row in rows), notes
