"""The rows of the sheets of an xlsx workbook."""

import contextlib
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .. import limits
from ..messages import InputError
from .header import Row
from .spelling import Stored
from .text import tidy


def is_workbook(path: Path) -> bool:
    """Say whether a file starts as an xlsx workbook does, whatever its name."""
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(
            f"{path} is an old xls workbook, or has a password. Save it as plain xlsx or CSV."
        )
    if start.startswith(b"\x1f\x8b"):
        raise InputError(f"{path} is compressed. Unpack it first.")
    return start == b"PK\x03\x04"


def sheets_of(path: Path, files: contextlib.ExitStack) -> dict[str, Any]:
    """Return the sheets by name, in their order. They can be read until `files` is closed."""
    import openpyxl

    with _explaining(path), zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > limits.WORKBOOK_BYTES:
        raise InputError(
            f"{path} unpacks to {size / limits.MEGABYTE:,.0f} MB, over the limit of "
            f"{limits.WORKBOOK_BYTES / limits.MEGABYTE:,.0f} MB. Save its sheets as CSV."
        )
    file = files.enter_context(path.open("rb"))  # given a path, openpyxl would judge by its suffix
    with _explaining(path):
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    return {sheet.title: sheet for sheet in book.worksheets}


def rows_of(path: Path, sheet: Any) -> Iterator[Row]:
    """Yield the rows that are not blank, with each formula's last result."""
    sheet.reset_dimensions()  # some programs state too small a range, which would hide rows
    rows = enumerate(sheet.iter_rows(values_only=True), start=1)
    while True:
        with _explaining(path):
            number, values = next(rows, (0, ()))
        if not number:
            return
        if any(cells := list(map(_text, values))):
            yield Row(number, cells)


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).upper()  # as a spreadsheet writes it to CSV
    if isinstance(value, int | float):
        return Stored(repr(value))
    return "" if value is None else tidy(str(value))


@contextlib.contextmanager
def _explaining(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions that openpyxl drops
            yield
    except MemoryError:
        raise
    except Exception as error:  # zipfile and the XML parser report damage in many ways
        raise InputError(
            f"{path} is damaged, or is not an xlsx workbook ({type(error).__name__}). "
            "Save it again as xlsx or CSV."
        ) from error
