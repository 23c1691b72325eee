"""Run a command, and turn whatever goes wrong into a line and an exit status."""

import importlib
import io
import os
import signal
import sys
import warnings
from typing import Any, NoReturn

from . import arguments
from .messages import say

_INTERRUPTED, _PIPE_CLOSED = 130, 141  # as shells report SIGINT and SIGPIPE


def main(argv: list[str] | None = None) -> int:
    """Run the command that `argv` names, and return its exit status."""
    options = arguments.parse(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            importlib.import_module(f"{__package__}.{options.command}").run(options)
            sys.stdout.flush()
    except KeyboardInterrupt:
        say("gpflow-vf: interrupted.")
        return _INTERRUPTED
    except BrokenPipeError:  # the reader has seen enough, as `head` does
        return _PIPE_CLOSED
    except Exception as error:
        if os.environ.get("GPFLOW_VF_TRACEBACK"):
            raise
        say(f"gpflow-vf: {_explained(error)}")
        return 1
    return 0


def run() -> NoReturn:
    """Be the program: unlike `main`, this sets up the process and ends it."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that partial files are removed
    status = main()
    try:
        sys.stdout.flush()
    except OSError:  # Python would try again as it exits, and print the failure
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(status)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"warning: {message}")


def _explained(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, MemoryError):
        return "out of memory. Use fewer rows, columns or --base-points."
    if isinstance(error, ValueError | OSError | ImportError):
        return str(error)
    first_line = str(error).strip().partition("\n")[0]
    return (
        f"unexpected {type(error).__name__}: {first_line}. Set GPFLOW_VF_TRACEBACK=1 to see where."
    )
