"""Open a file as tables of text cells, which can be read whole or a part at a time."""

import argparse
import contextlib
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from .. import limits
from ..messages import InputError, listed, quoted
from . import spelling, text, workbook
from .encodings import encoding_of
from .header import HEAD_ROWS, Row, find_header

_CELLS_PER_PART = 100_000


@dataclass(frozen=True)
class Hints:
    """What the user said of the files; the rest is detected."""

    sheets: Sequence[str] = ()
    header_row: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    @classmethod
    def of(cls, flags: argparse.Namespace) -> "Hints":
        """Take them from the command's flags."""
        return cls(flags.sheet, flags.header_row, flags.delimiter, flags.decimal, flags.encoding)


@dataclass
class Reader:
    """Opens files, which stay open until its `with` block ends.

    Attributes:
        notes: what was guessed or skipped, for the user to see.
    """

    hints: Hints = Hints()
    notes: list[str] = field(default_factory=list)
    _files: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)

    def __enter__(self) -> "Reader":
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()

    def tables(self, path: Path, any_size: bool = False) -> list["Table"]:
        """Return the table of a text file, or those of a workbook's sheets."""
        try:
            size = path.stat().st_size
            if not path.is_file():
                raise InputError(f"{path} is a folder, pipe or device. Name a file.")
            if workbook.is_workbook(path):
                return self._sheets(path)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}.") from None
        if size > limits.FILE_BYTES and not any_size:
            raise InputError(
                f"{path} has {size / limits.MEGABYTE:,.0f} MB, over the limit of "
                f"{limits.FILE_BYTES / limits.MEGABYTE:,.0f} MB. Use fewer rows, or the library, "
                "which reads memory-mapped arrays of any size."
            )
        encoding = encoding_of(path, self.hints.encoding, self.notes)
        delimiter = self.hints.delimiter or text.delimiter_of(path, encoding)
        rows = text.rows_of(path, text.lines_of(path, encoding), delimiter)
        return [Table(str(path), rows, delimiter, self)]

    def table(self, path: Path, any_size: bool = False) -> "Table":
        """Return the one table of a file."""
        first, *others = self.tables(path, any_size)
        if others:
            sheets = listed(table.sheet for table in (first, *others))
            raise InputError(f"{path} has tables on the sheets {sheets}. Choose one with --sheet.")
        return first

    def _sheets(self, path: Path) -> list["Table"]:
        sheets = workbook.sheets_of(path, self._files)
        names = [spelling.Names(sheets).find(name) for name in self.hints.sheets]
        if None in names:
            absent = quoted(self.hints.sheets[names.index(None)])
            raise InputError(f"{path} has no sheet {absent}, but {listed(sheets)}. Check --sheet.")
        tables = []
        for name in list(filter(None, names)) or self._sheets_with_tables(path, sheets):
            rows = workbook.rows_of(path, sheets[name])
            tables.append(Table(f"{path}, sheet {quoted(name)}", rows, None, self, name))
        return tables

    def _sheets_with_tables(self, path: Path, sheets: dict[str, Any]) -> list[str]:
        """Choose the visible sheets that hold numbers, or else all that are visible and in use."""
        heads = {
            name: list(itertools.islice(workbook.rows_of(path, sheet), HEAD_ROWS))
            for name, sheet in sheets.items()
        }
        used = [name for name in sheets if heads[name]]
        shown = [name for name in used if sheets[name].sheet_state == "visible"]
        names = [name for name in shown if _has_numbers(heads[name])] or shown
        if not names:
            raise InputError(f"{path} has no visible sheet with cells. Name one with --sheet.")
        if skipped := [name for name in used if name not in names]:
            self.notes.append(
                f"{path}: skipped the sheets that are hidden or hold no table of numbers: "
                f"{listed(skipped)}. To choose sheets, give --sheet."
            )
        return names


def _has_numbers(rows: list[Row]) -> bool:
    return len(rows) > 1 and any(spelling.is_number(cell) for row in rows for cell in row.cells)


class Table:
    """A table whose names have been found. Its rows can be read once.

    Attributes:
        place: the file, and any sheet, for messages.
        names: of the columns. One that has none is called by its position.
        delimiter: None in a workbook.
        decimal: the decimal mark, once it is known.
        grouped: whether a number has shown that the other mark separates thousands.
    """

    def __init__(
        self,
        place: str,
        rows: Iterator[Row],
        delimiter: str | None,
        reader: Reader,
        sheet: str = "",
    ) -> None:
        self.place, self.sheet, self.delimiter, self.notes = place, sheet, delimiter, reader.notes
        self.decimal, self.grouped = reader.hints.decimal, False
        self.aligned = delimiter in (text.SPACES, text.WIDE_SPACES)
        head = []
        for row in itertools.islice(rows, HEAD_ROWS):
            if row.width > limits.COLUMNS:
                raise InputError(
                    f"{place}, row {row.number} has {row.width:,} columns, over the limit of "
                    f"{limits.COLUMNS:,}. Give a row for each run, and a column for each value."
                )
            head.append(row)
        self._header, units = find_header(place, head, reader.hints.header_row, self.aligned)
        start = units or self._header.number
        body = [row for row in head if row.number > start]
        self._rows = itertools.chain(body, rows)
        self._find_columns([row for row in body if not spelling.is_comment(row.cells)])
        above = [row for row in head if row.number < self._header.number]
        if not all(spelling.is_comment(row.cells) for row in above):
            self.notes.append(
                f"{place}: took the names from row {self._header.number}, and skipped what is "
                "above. If that is wrong, give --header-row."
            )
        if units:
            self.notes.append(f"{place}: skipped row {units} as units.")

    def _find_columns(self, body: list[Row]) -> None:
        header = self._header
        self._width = header.width
        if self.delimiter is None:  # remarks beside a sheet's table are columns without a name
            self._width = max(row.width for row in (header, *body))
        self._columns = [
            c for c in range(self._width) if header.at(c) or any(row.at(c) for row in body)
        ]
        self._unused = sorted(set(range(self._width)) - set(self._columns))
        self.names = [re.sub(r"\s+", " ", header.at(c)) or f"column {c + 1}" for c in self._columns]
        self.unnamed = {f"column {c + 1}" for c in self._columns if not header.at(c)}
        if repeated := pd.Index(self.names)[pd.Index(self.names).duplicated()].tolist():
            raise InputError(
                f"{self.place}, row {header.number}: two columns are named {quoted(repeated[0])}. "
                "Rename one, or give --header-row if the names are in another row."
            )

    @property
    def part_rows(self) -> int:
        """How many rows each part but the last has."""
        return max(_CELLS_PER_PART // len(self.names), 1)

    def parts(self) -> Iterator[pd.DataFrame]:
        """Yield the text of the cells in frames of bounded size, indexed by the rows' numbers."""
        rows, size = self._checked_rows(), self.part_rows
        part = list(itertools.islice(rows, size))
        if not part:
            raise InputError(
                f"{self.place} has no runs under the names in row {self._header.number}. It needs "
                "at least one row that is not a comment."
            )
        while part:
            numbers, cells = zip(*part, strict=True)
            frame = pd.DataFrame(list(cells), index=list(numbers), dtype=object)
            yield frame[self._columns].set_axis(self.names, axis=1)
            part = list(itertools.islice(rows, size))

    def whole(self) -> pd.DataFrame:
        """Return all the parts as one."""
        return pd.concat(self.parts())

    def _checked_rows(self) -> Iterator[Row]:
        header, width, struck_out = self._header, self._width, []
        for row in self._rows:
            cells = row.cells
            if spelling.is_comment(cells):
                if len(cells) >= width and any(map(spelling.is_number, cells[1:])):
                    struck_out.append(row.number)
            elif cells != header.cells:  # joined files repeat their names
                if len(cells) != width or self._unused:
                    self._check_width(row)
                    row = Row(row.number, (cells + [""] * width)[:width])
                yield row
        if struck_out:
            self.notes.append(
                f"{self.place}: skipped as comments the rows {listed(struck_out, quote=False)}."
            )

    def _check_width(self, row: Row) -> None:
        short = len(row.cells) < self._width and self.delimiter is not None
        if short or row.width > self._width or any(map(row.at, self._unused)):
            count = len(row.cells) if short else row.width
            remedy = (
                "Give it a cell for each, with NaN for a missing result, or start it with #."
                if short
                else "Name every column. Decimal commas need quotes, or semicolons between cells."
            )
            raise InputError(
                f"{self.place}, row {row.number} has {count} cells, but row {self._header.number} "
                f"names {len(self.names)} columns: {listed(self.names, most=5)}. {remedy}"
            )

    def error(self, row: int, column: str, cell: str, problem: str) -> InputError:
        """Return the error of one cell."""
        return InputError(
            f"{self.place}, row {row}, column {quoted(column)}: {quoted(cell)} {problem}"
        )
