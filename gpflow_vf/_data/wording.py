"""Lists and tables in messages. This imports nothing heavy, as the command's help loads it."""

from collections.abc import Iterable, Sequence


def listed(items: Iterable[object], most: int = 8, joint: str = ", ") -> str:
    """Join the first few items, and count the rest."""
    items = list(items)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return joint.join(map(str, items[:most])) + more


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return a table's lines."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
