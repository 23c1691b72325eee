"""The rows of a text file."""

import contextlib
import csv
import itertools
import re
import statistics
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path

from .. import limits
from ..messages import InputError
from . import spelling
from .encodings import REMEDY
from .header import HEAD_ROWS, Row

SPACES, WIDE_SPACES = " ", "  "  # the latter lets a cell hold single spaces
_SIGNS = "\t;|,"  # commas last: beside another of these, they are decimal marks or in names
_DECLARED = re.compile(r'"?sep=(.)"?\s*')  # Excel's own hint
_PADDING = " \t\r\n\0\x1a\xa0\u200b\u202f\u3000\ufeff"


def tidy(cell: str) -> str:
    """Trim a cell, and compose its accents in one way."""
    cell = cell.strip(_PADDING)
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell)


def lines_of(path: Path, encoding: str) -> Iterator[str]:
    """Yield the lines. A code fence, as around a table that was copied, counts as blank."""
    try:
        with path.open(encoding=encoding, errors="surrogateescape") as file:
            for number in itertools.count(1):
                line = file.readline(limits.LINE_CHARACTERS + 1)
                if not line:
                    return
                if len(line) > limits.LINE_CHARACTERS:
                    raise InputError(
                        f"{path}, row {number} is over the limit of {limits.LINE_CHARACTERS:,} "
                        "characters. Give a table with one run in each row."
                    )
                if not line.isascii() and (stray := re.search("[\udc80-\udcff]", line)):
                    byte = ord(stray[0]) - 0xDC00
                    raise InputError(
                        f"{path}, row {number}: the byte {byte:#x} is not {encoding}. {REMEDY}"
                    )
                yield "\n" if line.startswith("```") else line.lstrip("\ufeff").replace("\0", "")
    except UnicodeError:
        raise InputError(f"{path} is cut short, or is not {encoding}. {REMEDY}") from None


def rows_of(path: Path, lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Yield the rows that are not blank, numbered by the line on which each starts."""
    lines = ("\n" if "sep=" in line[:5] and _DECLARED.fullmatch(line) else line for line in lines)
    if delimiter == SPACES:
        lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
    elif delimiter == WIDE_SPACES:
        lines, delimiter = (re.sub(r"\s{2,}", "\t", line.strip()) + "\n" for line in lines), "\t"
    # Unless it is strict, a stray quote swallows the rows that follow.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    number = 1
    try:
        for cells in reader:
            cells = list(map(tidy, cells))
            if any(cells):
                yield Row(number, cells)
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, row {number}: {error}. Check its quotes.") from None


def delimiter_of(path: Path, encoding: str) -> str:
    """Return the delimiter under which the first lines make the most sense as a table."""
    lines = list(itertools.islice(lines_of(path, encoding), HEAD_ROWS))
    if lines and (declared := _DECLARED.fullmatch(lines[0])):
        return declared[1]
    words = {sign: _words_per_row(path, lines, sign) for sign in _SIGNS}
    if fitting := {sign: count for sign, count in words.items() if count is not None}:
        return min(fitting, key=fitting.__getitem__)
    for spaces in (SPACES, WIDE_SPACES):
        if _words_per_row(path, lines, spaces) is not None:
            return spaces
    # One column, or a faulty table whose error should at least count its cells rightly.
    first = next((line for line in lines if line.strip() and not spelling.is_comment([line])), "")
    if sign := next((sign for sign in _SIGNS if sign in first), None):
        return sign
    last = next((line.split() for line in reversed(lines) if line.strip()), [])
    return SPACES if len(last) > 1 and all(map(spelling.is_number, last)) else ";"


def _words_per_row(path: Path, lines: list[str], delimiter: str) -> int | None:
    """Count the cells of a typical row that are no numbers; None if no row of names fits it."""
    rows = []
    # The sample may end within quotes, and a real fault is met again later.
    with contextlib.suppress(InputError):
        for row in rows_of(path, lines, delimiter):
            rows.append(row)
    data = [row for row in rows if not spelling.is_comment(row.cells)]
    body = data[len(data) // 2 :][:20]
    if not body or statistics.mode(len(row.cells) for row in body) < 2:
        return None
    width, aligned = statistics.mode(row.width for row in body), delimiter in (SPACES, WIDE_SPACES)
    for row in rows:
        names = Row(row.number, spelling.uncommented(row.cells, aligned))
        fits = names.width == width if aligned else names.width >= max(width, 2)
        if fits and not any(map(spelling.is_number, names.cells)):
            return min(sum(not spelling.is_number(c) for c in row.cells if c) for row in body)
    return None
