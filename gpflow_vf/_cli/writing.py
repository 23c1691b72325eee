"""Where the command may write, and how it writes a table."""

import contextlib
import io
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TextIO

import pandas as pd

from .._storage.paths import replacing
from .messages import InputError
from .reading import spelling
from .reading.tables import Table

_WORKBOOKS = {".xlsx", ".xlsm", ".xls", ".ods"}
_TABLES = {".csv", ".tsv", ".txt", ".dat", *_WORKBOOKS}
# A slip such as `fit --save coarse.csv fine.csv` must not cost the runs.
_OTHER_KINDS = {"--save": _TABLES, "--report": {".vf", *_TABLES}, "--to": {".vf", *_WORKBOOKS}}
_EXAMPLES = {"--save": "model.vf", "--report": "report.html", "--to": "table.csv"}


def check_targets(targets: Mapping[str, Path | None], inputs: Sequence[Path | None]) -> None:
    """Refuse, before any work, the paths of flags that could not or must not be written."""
    taken = [(path, "one of the inputs") for path in inputs if path is not None]
    for flag, path in targets.items():
        if path is None:
            continue
        for other, use in taken:
            if _same(path, other):
                raise InputError(f"{flag} {path} would replace {use}. Give another name.")
        if path.suffix.lower() in _OTHER_KINDS[flag] or (path.exists() and not path.is_file()):
            raise InputError(
                f"{flag} cannot write to {path}. Give the name of a file like {_EXAMPLES[flag]}."
            )
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"{flag} {path} is read-only. Give another name.")
        check_folder(Path(os.path.realpath(path)).parent)
        taken.append((path, f"the file of {flag}"))


def check_folder(folder: Path) -> None:
    """Refuse a folder that cannot be made or written to."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise InputError(f"{nearest} is not a folder that you can write to. Choose another.")


def _same(path: Path, other: Path) -> bool:
    if path.exists() and other.exists():
        return path.samefile(other)
    return os.path.realpath(path) == os.path.realpath(other)


@contextlib.contextmanager
def table_file(path: Path | None) -> Iterator[TextIO]:
    """Open standard output, or a file that is replaced only if the block succeeds, as UTF-8."""
    if path is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        yield sys.stdout
        return
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        yield text
        text.detach()  # flushes, and leaves the file for `replacing` to finish


def write_rows(frame: pd.DataFrame, file: TextIO, header: bool) -> None:
    """Write CSV in which no text can be taken for a formula."""
    columns = {
        name: column if column.dtype.kind in "fi" else column.map(_as_text)
        for name, column in frame.items()
    }
    names = list(map(_as_text, frame.columns)) if header else False
    pd.DataFrame(columns).to_csv(file, header=names, index=False, lineterminator="\n")


def own_cells(table: Table, part: pd.DataFrame, inputs: pd.DataFrame) -> pd.DataFrame:
    """Return a table's cells, with its numbers spelt as in the rest of the CSV that they join."""
    columns = dict(part.items())
    for name, column in part.items():
        if name in inputs and inputs[name].dtype.kind == "f":
            if not spelling.only_plain_signs(column.to_numpy()) or table.grouped:
                columns[name] = inputs[name]
        elif table.decimal == "," and name not in inputs:
            columns[name] = column.map(spelling.with_point)
    return pd.DataFrame(columns)


def _as_text(cell: object) -> object:
    risky = isinstance(cell, str) and cell.startswith(spelling.FORMULA_SIGNS)
    if risky and cell != "-" and not spelling.is_number(str(cell)):
        return f"'{cell}"
    return cell
