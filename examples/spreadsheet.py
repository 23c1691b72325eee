"""Read a table of numbers from a CSV file as spreadsheets save it, or say what is wrong with it."""

import codecs
import csv
import io
import math
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
DELIMITERS = "\t;|,"  # commas last: beside another delimiter, they are decimal marks or in names
NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")


class TableError(ValueError):
    """A file that cannot be read for certain. The message names the place and the remedy."""


@dataclass(frozen=True)
class Cell:
    """The text of a cell, and where it is."""

    path: Path
    line: int
    column: str
    text: str

    def error(self, problem: str) -> TableError:
        place = f"{self.path}, line {self.line}, column {self.column!r}"
        return TableError(f"{place}: {self.text!r} {problem}")


def read_columns(
    path: Path,
    decimal: str | None = None,
    encoding: str | None = None,
    ignore: Collection[str] = (),
) -> dict[str, np.ndarray]:
    """Return the values [N] of each column by its name, which the first row gives.

    Args:
        path: a file with commas, semicolons, tabs or bars between the cells.
        decimal: "." or ","; by default, whichever the file shows beyond doubt.
        encoding: for a file that has no byte-order mark; the default is UTF-8.
        ignore: the names of columns to leave out, such as remarks.
    """
    delimiter, rows = split_rows(path, read_text(path, encoding))
    if len(rows) < 2:
        raise TableError(f"{path} needs a row of column names, then at least one row of numbers.")
    (header_line, names), *body = rows
    check_names(path, header_line, names)
    cells = []
    for line, texts in body:
        if len(texts) != len(names):
            raise TableError(
                f"{path}, line {line}: {delimiter.join(texts)!r} has {len(texts)} cells, but the "
                f"names on line {header_line} are {names}. Delete any title above the names; "
                "decimal commas need quotes, or semicolons between the cells."
            )
        for name, text in zip(names, texts, strict=True):
            cell = Cell(path, line, name, text.replace("\N{MINUS SIGN}", "-"))
            if name and name not in ignore:
                cells.append(cell)
            elif text and not name:
                raise cell.error(f"has no name on line {header_line}. Name or delete its column.")
    names = [name for name in names if name and name not in ignore]
    values = np.reshape(to_numbers(cells, decimal, delimiter), (len(body), len(names)))
    return dict(zip(names, values.T, strict=True))


def read_text(path: Path, encoding: str | None) -> str:
    """Decode the file, trusting a byte-order mark over `encoding`."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise TableError(f"{path}: {error.strerror}.") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise TableError(f"{path} is a workbook or an archive. Save the sheet as CSV.")
    marked = (name for mark, name in BYTE_ORDER_MARKS.items() if raw.startswith(mark))
    encoding = next(marked, encoding or "utf-8")
    remedy = "Save it as UTF-8, or name its encoding, as in --encoding cp1252 or utf-16-le."
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise TableError(f"{encoding!r} is not an encoding that Python knows.") from None
    except UnicodeDecodeError as error:
        line, bad = raw.count(b"\n", 0, error.start) + 1, raw[error.start : error.end]
        raise TableError(f"{path}, line {line}: {bad!r} is not {encoding}. {remedy}") from None
    if "\0" in text:
        raise TableError(f"{path} has zero bytes, so it is not {encoding} text. {remedy}")
    # Names must match between files, however their accents are composed.
    return unicodedata.normalize("NFC", text).lstrip("\ufeff").rstrip("\x1a")


def split_rows(path: Path, text: str) -> tuple[str, list[tuple[int, list[str]]]]:
    """Return the delimiter, and the line number and trimmed cells of each row that is not blank."""
    text = re.sub(r"\r\n?", "\n", text)
    if declared := re.match(r"sep=(.)\n", text):  # Excel's own hint
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        lines = re.sub(r'"[^"]*"', "quoted", text).split("\n")
        header = next((line.strip() for line in lines if re.search(r"\w", line)), "")
        delimiter = next((d for d in DELIMITERS if d in header), ",")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise TableError(f"{path}, line {reader.line_num}: {error}. Check the quotes.") from None
    for _, cells in rows:
        while cells and not cells[-1]:
            cells.pop()
    rows = [(line, cells) for line, cells in rows if cells]
    # Short rows get their empty cells back, so that an error can name the column.
    return delimiter, [(n, cells + [""] * (len(rows[0][1]) - len(cells))) for n, cells in rows]


def check_names(path: Path, line: int, names: list[str]) -> None:
    """Refuse a first row that is data, or that repeats a name."""
    for name in filter(None, names):
        if NUMBER.fullmatch(name):
            raise TableError(
                f"{path}, line {line}: {name!r} is a number, but this row must name the columns."
            )
        if names.count(name) > 1:
            raise TableError(f"{path}, line {line}: two columns are named {name!r}. Rename one.")


def to_numbers(cells: list[Cell], decimal: str | None, delimiter: str) -> list[float]:
    """Convert all cells of a file, which must have one decimal mark in common."""
    for cell in cells:
        if not cell.text:
            raise cell.error("is empty. Fill it in or delete the row.")
        if not NUMBER.fullmatch(cell.text):
            raise cell.error(
                "is not a plain number. Remove any units and thousands separators, "
                "delete the row, or leave the column out with --ignore."
            )
    decimal = decimal or decimal_mark(cells, delimiter)
    values = []
    for cell in cells:
        if ("," if decimal == "." else ".") in cell.text:
            raise cell.error(
                f"does not fit the file's decimal mark {decimal!r}. "
                "Use one mark throughout, and no thousands separators."
            )
        values.append(float(cell.text.replace(",", ".")))
        if not math.isfinite(values[-1]):
            raise cell.error("is too large.")
    return values


def decimal_mark(cells: list[Cell], delimiter: str) -> str:
    """Return the mark of the first number that has only one reading."""
    marked = [cell for cell in cells if "." in cell.text or "," in cell.text]
    for cell in marked:
        # Where commas separate the cells, a point is a decimal point.
        if not MAYBE_THOUSANDS.fullmatch(cell.text) or (delimiter == "," and "." in cell.text):
            return "." if "." in cell.text else ","
    if marked:
        raise marked[0].error(
            "may have a decimal mark or a thousands separator, and no other number settles it. "
            "Give --decimal . or --decimal , or save the file without thousands separators."
        )
    return "."
