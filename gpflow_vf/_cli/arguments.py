"""The command's arguments. This imports nothing heavy, so that help and mistakes are quick."""

import argparse
import codecs
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from . import limits

_EXAMPLES = """examples:
  gpflow-vf fit coarse.csv fine.csv --output lift --save wing.vf --report wing.html
  gpflow-vf predict wing.vf designs.csv --to predicted.csv
  gpflow-vf suggest wing.vf --costs 1 20 --runs 8
  gpflow-vf export wing.vf served/"""
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation in a script would break as soon as another flag began like it.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}\nSee {self.prog} --help.\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"gpflow-vf {version('gpflow_vf')}")
        parser.exit()


def parse(argv: list[str] | None) -> argparse.Namespace:
    """Return the arguments, or exit with the help or with two lines on the mistake."""
    parser = _Parser(
        prog="gpflow-vf",
        description="From tables of cheap and expensive runs to a checked surrogate model.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add_arguments, summary in [
        ("fit", _fit, "fit a model to runs, and say how far to trust it"),
        ("predict", _predict, "add predictions and their intervals to a table of designs"),
        ("suggest", _suggest, "choose the next runs and their levels"),
        ("export", _export, "write a model for TensorFlow Serving"),
    ]:
        epilog = None if name == "export" else limits.SUMMARY
        description = f"{summary[0].upper()}{summary[1:]}."
        add_arguments(
            commands.add_parser(name, help=summary, description=description, epilog=epilog)
        )
    return parser.parse_args(argv)


def _fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        nargs="+",
        type=_path,
        metavar="FILE",
        help="a CSV, text or xlsx file per level, cheapest first; or a workbook with a sheet per "
        "level; or one table, with --level",
    )
    add("--save", type=_path, metavar="MODEL.vf", help="where to write the model")
    add("--report", type=_path, metavar="PAGE.html", help="where to write the report page")

    add = parser.add_argument_group("columns", "Repeat a flag for more columns.").add_argument
    for flag, text in {
        "--output": "an output; by default, each column whose name starts with y",
        "--ignore": "a column to leave out",
        "--keep": "an input that looks like the runs' numbers, names or dates",
        "--categorical": "an input whose values are codes rather than amounts",
        "--log-input": "an input to take the logarithm of; by default, the fit decides",
        "--log-output": "an output to take the logarithm of; by default, the fit decides",
    }.items():
        add(flag, action="append", default=[], metavar="NAME", help=text)
    add("--no-logs", action="store_true", help="take no logarithms but those named")

    add = parser.add_argument_group("levels in one table").add_argument
    add("--level", metavar="COLUMN", help="the column that holds each row's level")
    add("--order", nargs="+", metavar="VALUE", help="its values, cheapest first")

    add = parser.add_argument_group("the model").add_argument
    add(
        "--base-points",
        type=whole(1, limits.BASE_POINTS),
        metavar="M",
        help=f"use Nystrom with M base points; by default 1,000, if a level has over "
        f"{limits.EXACT_ROWS:,} rows",
    )
    add("--per-output", action="store_true", help="give each output its own hyperparameters")
    add("--keep-all-rows", action="store_true", help="do not discount rows that look wrong")
    add("--seed", type=whole(0), default=0, metavar="N", help="the same seed gives the same model")
    _reading(parser)


def _predict(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=_path, metavar="MODEL", help="a file from fit --save")
    add("designs", type=_path, metavar="FILE", help="a table with a column for each input")
    add("--to", type=_path, metavar="FILE.csv", help="by default, standard output")
    add(
        "--probability",
        type=_probability,
        default=0.95,
        metavar="P",
        help="that a new run falls between NAME_lower and NAME_upper (default: 0.95)",
    )
    _reading(parser)


def _suggest(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=_path, metavar="MODEL", help="a file from fit --save")
    add(
        "candidates",
        nargs="?",
        type=_path,
        metavar="FILE",
        help="designs to choose from, named right after MODEL; by default, designs spread over "
        "the range of the runs",
    )
    add(
        "--costs",
        nargs="+",
        type=_cost,
        required=True,
        metavar="COST",
        help="of one run at each level, cheapest first; inf rules a level out",
    )
    add("--runs", type=whole(1, limits.RUNS), default=1, metavar="N", help="how many (default: 1)")
    add("--to", type=_path, metavar="FILE.csv", help="by default, standard output")
    _reading(parser)


def _export(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=_path, metavar="MODEL", help="a file from fit --save")
    add("folder", type=_path, metavar="FOLDER", help="gets the next numbered version: 1, 2, ...")


def _reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading files", "By default, each is detected.").add_argument
    add("--sheet", action="append", default=[], metavar="NAME", help="a sheet; repeat for more")
    add("--header-row", type=whole(1), metavar="N", help="the row that names the columns")
    add("--delimiter", type=_delimiter, metavar="CHAR", help="between cells: a sign, tab or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", type=_encoding, metavar="NAME", help="such as cp1252 or shift_jis")


def whole(least: int, most: int | None = None) -> Callable[[str], int]:
    """Return the converter of a whole number in a range."""

    def convert(text: str) -> int:
        if not text.isdecimal() or not least <= int(text) <= (most or int(text)):
            span = f"from {least} " + (f"to {most:,}" if most else "up")
            raise argparse.ArgumentTypeError(f"needs a whole number {span}; got {text!r}")
        return int(text)

    return convert


def _path(text: str) -> Path:
    if "://" in text or text in ("", "-"):
        raise argparse.ArgumentTypeError(f"needs the path of a local file; got {text!r}")
    return Path(os.path.expanduser(text))


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return float("nan")


def _probability(text: str) -> float:
    if not 0 < _number(text) < 1:
        raise argparse.ArgumentTypeError(f"needs a number between 0 and 1, as 0.9; got {text!r}")
    return float(text)


def _cost(text: str) -> float:
    if not _number(text) > 0:
        hint = ". Name the candidates right after the model" if os.path.isfile(text) else ""
        raise argparse.ArgumentTypeError(f"needs positive numbers; got {text!r}{hint}")
    return float(text)


def _delimiter(text: str) -> str:
    delimiter = _DELIMITER_NAMES.get(text, text)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise argparse.ArgumentTypeError(f"needs one sign, tab or space; got {text!r}")
    return delimiter


def _encoding(text: str) -> str:
    try:
        "".encode(text)  # unlike the look-up, this refuses codecs such as hex
        return codecs.lookup(text).name
    except LookupError:
        raise argparse.ArgumentTypeError(f"{text!r} is not an encoding that Python knows") from None
