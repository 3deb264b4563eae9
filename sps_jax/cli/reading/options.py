"""What the user has settled about a file."""

import dataclasses
from collections.abc import Sequence

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclasses.dataclass
class Options:
    """The flags of the same names, which `--help` explains. None is left to be detected."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    comment: str | None = None
    missing: str = "raise"
    na: Sequence[str] = ()
    keep: Sequence[str] = ()
    skip: int = 0
    sheet: str | None = None
    first_line: int | None = None
    last_line: int | None = None

    def __post_init__(self) -> None:
        self.delimiter = given = _DELIMITER_NAMES.get(self.delimiter or "", self.delimiter)
        if given is not None and (len(given) != 1 or given in '"\r\n'):
            raise ValueError(f"--delimiter is {given!r}. Give one character, 'tab' or 'space'.")
        if self.skip < 0:
            raise ValueError(f"--skip is {self.skip}. Give the number of lines to pass over.")
        if self.last_line is not None and self.last_line <= self.skip:
            raise ValueError(
                f"--last-line is {self.last_line}, which leaves no line to read. Give the number "
                "of the table's last line, counted from 1."
            )

    @property
    def comment_mark(self) -> str:
        return "#" if self.comment is None else self.comment
