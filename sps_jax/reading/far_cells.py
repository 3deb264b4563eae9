"""Sheets that are nearly all empty. To read one, every cell up to its last would be stored."""

import dataclasses
import functools
import re
import struct
from collections.abc import Iterator
from xml.parsers import expat

_XLSX_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]{1,3})(\d{1,9})["'][^>]*(?<!/)>""")
_ODS_CELLS = ("table:table-cell", "table:covered-table-cell")
# The kinds of record in .xlsb that start a row, hold a cell's value, and list a sheet.
_ROW, _VALUES, _SHEET = 0, range(2, 12), 156


@dataclasses.dataclass
class Reach:
    """A sheet's count of filled cells, and the (row, column) of its lowest and its rightmost."""

    count: int = 0
    lowest: tuple[int, int] = (0, 0)
    rightmost: tuple[int, int] = (0, 0)

    def add(self, row: int, column: int, count: int = 1) -> None:
        """Take in `count` filled cells, of which the last is at (row, column), counted from 1."""
        self.count += count
        self.lowest = max(self.lowest, (row, column))
        if column >= self.rightmost[1]:
            self.rightmost = (row, column)

    @property
    def is_far(self) -> bool:
        return self.lowest[0] * self.rightmost[1] > max(10**6, 20 * self.count)

    def check(self, sheet: str) -> None:
        """Refuse a sheet with a far cell, and name the cell."""
        if self.is_far:
            cells = {f"{_letters(column)}{row}" for row, column in (self.lowest, self.rightmost)}
            raise ValueError(
                f"The sheet {sheet!r} has only {self.count:,} filled cells, but reaches out to "
                f"cell {' and '.join(sorted(cells))}. Delete what lies far from the table."
            )


def _letters(column: int) -> str:
    before, last = divmod(column - 1, 26)
    return (_letters(before) if before else "") + chr(ord("A") + last)


@functools.cache
def _column(letters: bytes) -> int:
    return functools.reduce(lambda number, letter: 26 * number + letter - ord("A") + 1, letters, 0)


def of_xlsx(sheet: bytes) -> Reach:
    reach = Reach()
    for cell in _XLSX_CELL.finditer(sheet):
        reach.add(int(cell[2]), _column(cell[1]))
    return reach


def _records(data: bytes) -> Iterator[tuple[int, bytes]]:
    """The kind and the content of each record in a part of an .xlsb file."""
    place = 0

    def number(most_bytes: int) -> int:
        """Seven bits to a byte, the lowest first. The eighth says that more follow."""
        nonlocal place
        value = 0
        for shift in range(0, 7 * most_bytes, 7):
            byte, place = data[place], place + 1
            value |= (byte & 127) << shift
            if byte < 128:
                break
        return value

    while place < len(data):
        kind, size = number(2), number(4)
        yield kind, data[place : place + size]
        place += size


def xlsb_sheets(workbook: bytes) -> dict[str, str]:
    """The identifier of the link to each sheet, by the sheet's name."""

    def text(record: bytes, start: int) -> tuple[str, int]:
        end = start + 4 + 2 * struct.unpack_from("<I", record, start)[0]
        return record[start + 4 : end].decode("utf-16-le", "replace"), end

    links = {}
    for kind, record in _records(workbook):
        if kind == _SHEET:
            link, end = text(record, 8)
            if end < len(record):  # A sheet of macros has no link.
                links[text(record, end)[0]] = link
    return links


def of_xlsb(sheet: bytes) -> Reach:
    reach, row = Reach(), 0
    for kind, record in _records(sheet):
        if kind == _ROW:
            row = struct.unpack_from("<I", record)[0] + 1
        elif kind in _VALUES:
            reach.add(row, struct.unpack_from("<I", record)[0] + 1)
    return reach


def of_ods(content: bytes) -> tuple[dict[str, Reach], bytes]:
    """Each sheet's reach, and the content less the rows of the sheets that reach far.

    An .ods file is loaded whole, so a far cell in one sheet would stop the reading of another.
    """
    parser, reaches, kept = expat.ParserCreate(), {}, []
    reach = Reach()
    row = height = column = kept_from = 0
    first_child: int | None = None

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal reach, row, height, column, first_child
        if first_child is None:
            first_child = parser.CurrentByteIndex
        if tag == "table:table":
            reaches[attributes.get("table:name", "")] = reach = Reach()
            row, first_child = 0, None
        elif tag == "table:table-row":
            height = int(attributes.get("table:number-rows-repeated", 1))
            row, column = row + height, 0
        elif tag in _ODS_CELLS:
            width = int(attributes.get("table:number-columns-repeated", 1))
            column += width
            if "office:value-type" in attributes:
                reach.add(row, column, height * width)

    def end(tag: str) -> None:
        nonlocal kept_from
        if tag == "table:table" and reach.is_far:
            kept.append(content[kept_from:first_child])
            kept_from = parser.CurrentByteIndex

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.Parse(content, True)
    return reaches, b"".join([*kept, content[kept_from:]])
