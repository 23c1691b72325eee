"""How people and programs spell numbers, missing values, units and names."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

_EXPONENT = r"(?:[eEdD][+-]?[0-9]+)?"  # Fortran writes D
_NUMBER = re.compile(rf"[+-]?(?:[0-9]+(?:\.[0-9]*|,[0-9]+)?|[.,][0-9]+){_EXPONENT}")
# By decimal mark: a number with separators between its thousands.
GROUPED = {
    ".": re.compile(r"[+-]?[1-9][0-9]{0,2}(?:[, '][0-9]{3})+(?:\.[0-9]*)?"),
    ",": re.compile(r"[+-]?[1-9][0-9]{0,2}(?:[. '][0-9]{3})+(?:,[0-9]+)?"),
}
# Meant as a number, though perhaps with a unit, a currency or an accountant's minus.
_AMOUNT = re.compile(r"[(<>~$€£+-]{0,2} ?[.,]?[0-9][0-9.,' ]*(?:[eE][+-]?[0-9]+)?(?:\D{1,8}[23]?)?")
_MISSING = re.compile(
    r"|-{1,3}|[\u2013\u2014]|[+-]?nan(?:\(\w*\))?|n/?a|<na>|null|none|[+-]?1\.#(?:q?nan|ind)0*"
    r"|#(?:n/a|nv|n/d|div/0!|value!|wert!|valeur!|num!|zahl!|ref!|name\?|null!)",
    re.IGNORECASE,
)
_DATE = re.compile(
    r"(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d\d){1,2}|\d\d?[ -][^\W\d]{3,9}[ -]\d{4})"
    r"(?:[ T]\d\d?:\d\d.*)?"
)
_SYMBOL = (
    r"(?:[GMkcmμun]?(?:m|g|s|N|Nm|Pa|J|W|V|A|Hz|K|L|l|mol|bar|rad|eV|Ω)|°[CF]?|deg[CF]?|degrees?"
    r"|rpm|min|h|sec|in|ft|lbf?|psi|ksi|kt|dB|ppm|[CF%1-])(?:\^?-?[1-4])?"
)
_UNIT = re.compile(rf"\[.*\]|\(.*\)|{_SYMBOL}(?:[ */·.]{_SYMBOL})*")
_COMMENT = re.compile(r"(?:#+|%+|!|//)\s*")
FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")


class Stored(str):
    """The text of a number that a workbook holds as such, so that its point is beyond doubt."""


def plain(cell: str) -> str:
    """Replace typographic minus signs, special spaces and full-width digits."""
    if cell.isascii():
        return cell
    # NFKC would also turn the square of ten into 102.
    kept = (
        c if c.isdigit() and not c.isdecimal() else unicodedata.normalize("NFKC", c) for c in cell
    )
    return "".join(kept).replace("\N{MINUS SIGN}", "-").replace("\u2019", "'")


def only_plain_signs(cells: Iterable[str]) -> bool:
    """Say whether cells hold nothing but the signs of numbers as Python writes them."""
    return bool(re.fullmatch(r"[0-9eE+.-]*", "".join(cells)))


def is_number(cell: str, grouped: bool = True) -> bool:
    """Say whether a cell is a number, under either decimal mark."""
    cell = plain(cell)
    patterns = (_NUMBER, *GROUPED.values()) if grouped else (_NUMBER,)
    return any(pattern.fullmatch(cell) for pattern in patterns)


def with_point(cell: str) -> str:
    """Respell a number that has a decimal comma, and leave any other cell as it is."""
    text = plain(cell)
    if "," in text and (_NUMBER.fullmatch(text) or GROUPED[","].fullmatch(text)):
        return re.sub("[. ']", "", text).replace(",", ".")
    return cell


def is_amount(cell: str) -> bool:
    """Say whether a cell was meant as a number, even if it cannot be read as one."""
    return is_number(cell) or bool(_AMOUNT.fullmatch(plain(cell)) and not is_date(cell))


def is_missing(cell: str) -> bool:
    """Say whether a cell is empty, or stands for a result that there is not."""
    return bool(_MISSING.fullmatch(cell))


def is_date(cell: str) -> bool:
    """Say whether a cell is a date, in any order of day and month."""
    return bool(_DATE.fullmatch(cell))


def are_units(cells: Sequence[str]) -> bool:
    """Say whether most cells of a row that are filled look like units."""
    filled = [unicodedata.normalize("NFKC", cell) for cell in cells if cell]
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) > len(filled)


def is_comment(cells: Sequence[str]) -> bool:
    """Say whether a row starts with the sign of a comment."""
    return bool(_COMMENT.match(cells[0])) and not is_missing(cells[0])


def uncommented(cells: Sequence[str], aligned: bool) -> list[str]:
    """Remove the sign that NumPy and many solvers put before the names of the columns."""
    if not is_comment(cells):
        return list(cells)
    first = _COMMENT.sub("", cells[0], count=1)
    return list(cells[1:]) if aligned and not first else [first or cells[0], *cells[1:]]


def key(name: str) -> str:
    """Return what is left of a name or word without its case, spaces and final stop."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold()).rstrip(".")


class Names:
    """Names to look up: as they are spelt, or else by `key` if that singles one out."""

    def __init__(self, names: Iterable[str]) -> None:
        self._exact = set(names)
        self._by_key: dict[str, list[str]] = {}
        for name in self._exact:
            self._by_key.setdefault(key(name), []).append(name)

    def find(self, wanted: str) -> str | None:
        """Return the name that `wanted` means, or None."""
        if wanted in self._exact:
            return wanted
        alike = self._by_key.get(key(wanted), [])
        return alike[0] if len(alike) == 1 else None


def matched(wanted: Sequence[str], names: Sequence[str]) -> dict[str, str]:
    """Return the name that each of `wanted` means, if any. No name serves twice, as t for T."""
    found = {name: name for name in set(wanted) & set(names)}
    rest, asked = Names(set(names) - set(found)), Names(set(wanted) - set(found))
    for name in wanted:
        match = None if name in found else rest.find(name)
        if match is not None and asked.find(match) == name:
            found[name] = match
    return {name: found[name] for name in wanted if name in found}
