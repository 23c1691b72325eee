"""Work in pieces that are each kept as a JSON file, so that an interrupted benchmark resumes."""

import argparse
import fcntl
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tqdm import tqdm

ROOT = Path(__file__).resolve().parents[2]

Cell = tuple[Any, ...]
Results = dict[Cell, list[Any]]  # each cell's finished repeats


@dataclass(frozen=True)
class Run:
    """One repeat of one cell of a table: `function(*cell, repeat)`, which returns JSON's types."""

    experiment: str
    cell: Cell
    repeat: int
    function: Callable[..., Any]

    @property
    def name(self) -> str:
        return f"{self.experiment}/{'_'.join(map(str, (*self.cell, self.repeat)))}"

    def path(self, folder: Path) -> Path:
        return folder / f"{self.name}.json"


def complete(runs: Sequence[Run], folder: Path) -> None:
    """Do the runs that the folder lacks, every cell's first repeat before any second one."""
    missing = [run for run in runs if not run.path(folder).exists()]
    with tqdm(total=len(runs), initial=len(runs) - len(missing), unit="run", smoothing=0) as bar:
        for run in sorted(missing, key=lambda run: run.repeat):
            bar.set_postfix_str(run.name)
            _do_unless_taken(run, run.path(folder))
            bar.update()


def _do_unless_taken(run: Run, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".part")
    with draft.open("a") as file:
        try:  # unlike a marker file, this lock ends with its process
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return
        if path.exists():
            draft.unlink(missing_ok=True)
            return
        file.truncate(0)
        json.dump(run.function(*run.cell, run.repeat), file)
        file.flush()
        draft.replace(path)


def load(runs: Sequence[Run], folder: Path) -> Results:
    """Return what is finished. A cell with nothing finished has an empty list."""
    results: Results = {run.cell: [] for run in runs}
    for run in runs:
        if run.path(folder).exists():
            results[run.cell].append(json.loads(run.path(folder).read_text()))
    return results


def add_options(parser: argparse.ArgumentParser, benchmark: str) -> None:
    """Add the options that `folders` reads, and `--report`."""
    parser.add_argument("--quick", action="store_true", help="tiny samples, to check the code")
    parser.add_argument("--report", action="store_true", help="report what is done; run nothing")
    parser.add_argument(
        "--results",
        type=Path,
        default=ROOT / "results" / benchmark,
        metavar="DIR",
        help=f"where runs are kept; default: results/{benchmark}",
    )
    parser.add_argument(
        "--images",
        type=Path,
        metavar="DIR",
        help="where plots go; default: docs/images, or beside the results with --quick",
    )


def folders(options: argparse.Namespace) -> tuple[Path, Path]:
    """Return the folders for results and for plots. Quick runs never mix with full ones."""
    if options.quick:
        return options.results / "quick", options.images or options.results / "quick"
    return options.results, options.images or ROOT / "docs" / "images"
