"""What the command says on standard error."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterable, Iterator

from .._data import wording

_MOST_LISTED = 12
_LONGEST_QUOTE = 60
_SECONDS_BETWEEN_SIGNS = 10.0


class InputError(ValueError):
    """Something that the user must settle. The message names the place and the remedy."""


def say(message: str) -> None:
    """Write one line to standard error. A file's control characters never reach the terminal."""
    print(printable(" ".join(message.splitlines())), file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """Spell out control characters, other than line ends."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def quoted(text: object) -> str:
    """Quote a cell or a name, cut short if need be."""
    text = str(text)
    return repr(text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "...")


def listed(names: Iterable[object], quote: bool = True, most: int = _MOST_LISTED) -> str:
    """List the first few names, and count the rest."""
    return wording.listed(map(quoted, names) if quote else names, most)


@contextlib.contextmanager
def signs_of_life(activity: str, unless: bool = False) -> Iterator[None]:
    """Say now and then that long work goes on, in lines that suit a log as well as a terminal."""
    done, started = threading.Event(), time.monotonic()

    def report() -> None:
        while not unless and not done.wait(_SECONDS_BETWEEN_SIGNS):
            say(f"{activity}: {time.monotonic() - started:.0f} s so far")

    thread = threading.Thread(target=report, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
