"""One sheet of a workbook, as tab-separated lines that are numbered as its rows are."""

import io
import re
import struct
import zipfile
import zlib
from typing import Any
from xml.etree import ElementTree
from xml.parsers import expat

from ..optional import library
from . import containers, far_cells
from .layout import matches, position

_ZIP, _COMPOUND = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_OLD_EXCEL = (b"\x09\x00\x04\x00", b"\x09\x02\x06\x00", b"\x09\x04\x06\x00")  # Versions 2 to 4.
_LOCKED = "The workbook is protected by a password. Remove the password, or save the table as CSV."

_ERROR_TYPE = re.compile(rb"""(<(?:\w+:)?c\s[^>]*?\bt=["'])e(["'])""")
_UNCALCULATED = re.compile(
    rb"""<c (r="\w+")(?![^>]*t="str")[^>]*><f[^<]*</f>(?:<v ?/>|<v></v>)?</c>"""
)
_HIDDEN_ROW = re.compile(rb"""<(?:\w+:)?row\s[^>]*\bhidden=["'](?:1|true)""")
_MALFORMED = (ElementTree.ParseError, expat.ExpatError, struct.error, LookupError, OSError)


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _COMPOUND, *_OLD_EXCEL))


def _members(data: bytes) -> dict[str, bytes]:
    """The files in a zipped workbook."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        containers.check_unpacked(sum(entry.file_size for entry in archive.infolist()))
        if any(entry.flag_bits & 1 for entry in archive.infolist()):
            raise ValueError(_LOCKED)
        members = {x.filename: archive.open(x).read(x.file_size + 1) for x in archive.infolist()}
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
        raise ValueError(
            f"The workbook is cut short or damaged ({error}). Copy it again."
        ) from None
    if b"encryption-data" in members.get("META-INF/manifest.xml", b""):
        raise ValueError(_LOCKED)
    if not any(name.startswith("xl/") or name == "content.xml" for name in members):
        raise ValueError(
            f"The file is a zip archive of {list(members)[:5]}, and not a workbook. Unpack it, "
            "and give the table's own file."
        )
    return members


def _sheet_files(members: dict[str, bytes]) -> dict[str, str]:
    """The member that holds each sheet of an .xlsx or .xlsb file; nothing for another format."""
    if "xl/_rels/workbook.xml.rels" in members:
        links = ElementTree.fromstring(members["xl/_rels/workbook.xml.rels"])
        identifiers = {
            sheet.attrib["name"]: value
            for sheet in ElementTree.fromstring(members["xl/workbook.xml"]).iterfind(".//{*}sheet")
            for attribute, value in sheet.attrib.items()
            if attribute.endswith("}id")
        }
    elif "xl/_rels/workbook.bin.rels" in members:
        links = ElementTree.fromstring(members["xl/_rels/workbook.bin.rels"])
        identifiers = far_cells.xlsb_sheets(members["xl/workbook.bin"])
    else:
        return {}
    targets = {x.get("Id"): x.get("Target", "").lstrip("/").removeprefix("xl/") for x in links}
    return {name: f"xl/{targets.get(identifier)}" for name, identifier in identifiers.items()}


def _with_errors_as_text(sheet: bytes) -> bytes:
    """Calamine would read an error, or a formula without a value, as empty."""
    sheet = _ERROR_TYPE.sub(rb"\1str\2", sheet)
    return _UNCALCULATED.sub(rb'<c \1 t="str"><v>#N/A</v></c>', sheet)


def _zipped(members: dict[str, bytes]) -> bytes:
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def _why_unreadable(data: bytes, error: Exception) -> str:
    if "password" in str(error).lower() or "EncryptedPackage".encode("utf-16-le") in data:
        return _LOCKED
    if not data.startswith(_ZIP):
        return (
            "The file is in an old Office format that cannot be read, or is not a workbook "
            f"({error}). Save the table as .xlsx or CSV."
        )
    return f"The workbook's content is damaged ({error}). Open it, and save the table as CSV."


def _sheets_to_try(book: Any, sheet: str | None) -> list[str]:
    """The sheet that was asked for, or else the visible ones."""
    names = book.sheet_names
    if sheet is None:
        return [x.name for x in book.sheets_metadata if str(x.visible).endswith(".Visible")]
    found = matches(sheet, names) or [i for i in range(len(names)) if i == position(sheet)]
    if not found:
        raise ValueError(f"There is no sheet {sheet!r}. Give --sheet one of {names}.")
    return [names[found[0]]]


def _cells_of(calamine: Any, book: Any, name: str) -> Any:
    """From 0.12 on, Calamine reads which cells are merged unless it is told not to."""
    has_option = hasattr(calamine, "MergedCellsNotSupported")
    return book.get_sheet_by_name(name, **({"load_merged_cells": False} if has_option else {}))


def _on_empty_rows(rows: list[list[Any]]) -> list[str]:
    first = next((i for i, row in enumerate(rows) if any(type(x) is float for x in row)), len(rows))
    empty = [i + 1 for i, row in enumerate(rows) if i > first and all(x == "" for x in row)]
    if not empty:
        return []
    return [
        f"Skipped {len(empty)} empty row(s), from line {empty[0]}. In this format a row of error "
        "values looks empty too; in an .xlsx file it counts as missing."
    ]


def workbook_lines(data: bytes, sheet: str | None) -> tuple[list[str], list[str]]:
    """The rows of `sheet`, or of the first visible sheet that has any, and notes on them."""
    members = _members(data) if data.startswith(_ZIP) else {}
    calamine = library("python_calamine", "A workbook")
    is_xlsx = "xl/workbook.xml" in members
    name, content, rows = "", b"", []
    reaches: dict[str, far_cells.Reach] = {}
    try:
        sheet_files = _sheet_files(members)
        if is_xlsx:
            sheets = members.keys() & sheet_files.values()
            data = _zipped(members | {x: _with_errors_as_text(members[x]) for x in sheets})
        elif "content.xml" in members:
            reaches, members["content.xml"] = far_cells.of_ods(members["content.xml"])
            data = _zipped(members)
        book = calamine.load_workbook(io.BytesIO(data))
        for name in _sheets_to_try(book, sheet):
            content = members.get(sheet_files.get(name, ""), b"")
            reach_of = far_cells.of_xlsx if is_xlsx else far_cells.of_xlsb
            (reaches.get(name) or reach_of(content)).check(name)
            cells = _cells_of(calamine, book, name)
            if cells.height:
                last_row, last_column = cells.end
                containers.check_unpacked(8 * (last_row + 1) * (last_column + 1))
                rows = cells.to_python(skip_empty_area=False)
                break
    except (calamine.CalamineError, *_MALFORMED) as error:
        raise ValueError(_why_unreadable(data, error)) from None

    notes = [] if is_xlsx else _on_empty_rows(rows)
    if sheet is None and len(book.sheet_names) > 1:
        if not rows:
            raise ValueError(f"No visible sheet has data. Give --sheet one of {book.sheet_names}.")
        notes.append(
            f"Read the sheet {name!r}, of {book.sheet_names}. Choose another with --sheet."
        )
    if hidden := len(_HIDDEN_ROW.findall(content)):
        notes.append(f"The sheet has {hidden} hidden or filtered row(s), which are read too.")
    return containers.as_lines(rows), notes
