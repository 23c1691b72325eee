"""Find the row that names the columns, among titles, comments and units."""

from typing import NamedTuple

from ..messages import InputError, listed, quoted
from . import spelling
from .spelling import is_comment, is_missing, is_number

HEAD_ROWS = 500  # the names are looked for among so many
_TYPICAL_ROWS = 20


class Row(NamedTuple):
    """The text of a row's cells, and its number as an editor or a spreadsheet shows it."""

    number: int
    cells: list[str]

    @property
    def width(self) -> int:
        """How many cells there are, up to the last that is filled."""
        width = len(self.cells)
        while width and not self.cells[width - 1]:
            width -= 1
        return width

    def at(self, column: int) -> str:
        """Return a cell, which is empty beyond the end of the row."""
        return self.cells[column] if column < len(self.cells) else ""


class Header(NamedTuple):
    """The row of names, and the number of any row of units under it."""

    names: Row
    units: int | None


def find_header(place: str, rows: list[Row], given: int | None, aligned: bool) -> Header:
    """Find the names among a table's first rows. `aligned` says that spaces separate the cells."""
    data = [row for row in rows if not is_comment(row.cells)]
    typical = data[len(data) // 2 :][-_TYPICAL_ROWS:]
    columns = range(max((row.width for row in typical), default=0))
    filled = [c for c in columns if 2 * sum(bool(row.at(c)) for row in typical) > len(typical)]
    numeric = [c for c in columns if 2 * sum(is_number(r.at(c)) for r in typical) >= len(typical)]
    if given is None:
        names = _names(place, rows, filled, numeric, aligned)
    elif (chosen := next((row for row in rows if row.number == given), None)) is not None:
        names = Row(given, spelling.uncommented(chosen.cells, aligned))
    else:
        raise InputError(
            f"{place}, row {given} is blank, or past the first {HEAD_ROWS}. Check --header-row."
        )
    below = next((row for row in data if row.number > names.number), None)
    return Header(names, below.number if below and _holds_units(below, numeric) else None)


def _names(
    place: str, rows: list[Row], filled: list[int], numeric: list[int], aligned: bool
) -> Row:
    worded: list[Row] = []  # the rows above the data that hold no number
    for row in rows:
        if worded and not is_comment(row.cells) and _is_data(row, numeric):
            break
        if not any(map(is_number, row.cells)):
            worded.append(row)
    comments = {row.number for row in worded if is_comment(row.cells)}
    worded = [Row(row.number, spelling.uncommented(row.cells, aligned)) for row in worded]
    # pandas leaves the first column, its index, without a name.
    needed = filled[1:] or filled
    full = [
        row for row in worded if all(map(row.at, needed)) and (len(filled) < 2 or row.width > 1)
    ]
    if aligned:
        full = [row for row in full if row.width == max(filled, default=0) + 1]
    plain = [row for row in full if row.number not in comments]
    if plain and not numeric:  # a table of words, in which every row could be the names
        return plain[0]
    if not full:
        return _best_guess(place, rows, [row for row in worded if row.number not in comments])

    pool = list(plain or full)
    block = [pool.pop()]  # the last rows that follow each other without a gap
    while pool and pool[-1].number == block[0].number - 1:
        block.insert(0, pool.pop())
    if len(block) > 1 and spelling.are_units(block[-1].cells):
        block.pop()
    block = [row for row in block if _could_be_names(row)] or block[:1]
    if len(block) > 1 and plain:
        raise InputError(
            f"{place}: rows {listed((row.number for row in block), quote=False)} could each name "
            f"the columns. Say which does, as in --header-row {block[0].number}."
        )
    return block[-1]


def _best_guess(place: str, rows: list[Row], worded: list[Row]) -> Row:
    """Return the fullest row of words, so that what does not fit it is named where it stands."""
    if worded:
        return max(reversed(worded), key=lambda row: sum(map(bool, row.cells)))
    for row in rows:
        if not is_comment(row.cells):
            raise InputError(
                f"{place}, row {row.number}: {quoted(next(filter(is_number, row.cells)))} is a "
                "number, but a row must name the columns first. Add one, or give --header-row."
            )
    raise InputError(f"{place} is empty. It needs a row of names, then a row for each run.")


def _is_data(row: Row, numeric: list[int]) -> bool:
    cells = [row.at(column) for column in numeric]
    return any(map(is_number, cells)) and all(is_number(c) or is_missing(c) for c in cells)


def _could_be_names(row: Row) -> bool:
    """Names of groups and units repeat, and details of an export have a colon."""
    names = list(filter(None, row.cells))
    return len(set(names)) == len(names) and not names[0].endswith(":")


def _holds_units(row: Row, numeric: list[int]) -> bool:
    cells = [row.at(column) for column in numeric]
    words = [cell for cell in cells if not is_missing(cell) and cell != "1"]  # 1 is no unit
    if not words:  # dashes alone, for quantities without a unit
        return "-" in cells and "1" not in cells and spelling.are_units(row.cells)
    if any(map(spelling.is_amount, words)):
        return False
    return spelling.are_units(words) if "1" in cells or len(words) == 1 else True
