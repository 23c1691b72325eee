"""Lists in messages. This imports nothing heavy, as the command's help loads it."""

from collections.abc import Iterable


def listed(items: Iterable[object], most: int = 8, joint: str = ", ") -> str:
    """Join the first few items, and count the rest."""
    items = list(items)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return joint.join(map(str, items[:most])) + more
