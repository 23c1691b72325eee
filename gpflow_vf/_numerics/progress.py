"""A progress bar that shows only for long work, and only in a terminal or notebook."""

import sys

from tqdm import tqdm

_DELAY_SECONDS = 2.0


class _Bar(tqdm):
    monitor_interval = 0  # tqdm would leave a thread running


def progress_bar(total: int, description: str, show: bool | None) -> tqdm:
    """Return a bar to use as a context manager; `show` forces it on or off."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return _Bar(
        total=total,
        desc=description,
        disable=not (watched if show is None else show),
        delay=0 if show else _DELAY_SECONDS,
        leave=False,
        miniters=0,
        bar_format="{desc}: {bar} {n}/{total} [{elapsed}{postfix}]",
    )
