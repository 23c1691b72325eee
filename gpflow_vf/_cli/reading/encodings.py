"""Find the encoding of a text file."""

import codecs
import itertools
import re
from pathlib import Path

import charset_normalizer

from ..messages import InputError, quoted

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# What spreadsheets write under Windows.
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1253"]
_WIDE = ["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"]
_CLEARLY_WORSE = 0.04  # in the detector's measure of chaos, from 0 to 1
_SAMPLE_BYTES = 65_536
_FOREIGN_CELL = re.compile(rb'[^,;\t\r\n"\x80-\xff]{0,40}[\x80-\xff][^,;\t\r\n"]{0,80}')
REMEDY = "Save it as CSV UTF-8, or name its encoding, as in --encoding cp1252."


def encoding_of(path: Path, given: str | None, notes: list[str]) -> str:
    """Return the encoding: by the byte-order mark, as given, or by a guess that is noted."""
    with path.open("rb") as file:
        start = file.read(_SAMPLE_BYTES)
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark))
    if certain := next(marked, given):
        return certain
    if 4 * start.count(0) > len(start):
        if wide := charset_normalizer.from_bytes(start, cp_isolation=_WIDE).best():
            return wide.encoding
        raise InputError(f"{path} is not text. Give a CSV file or an xlsx workbook.")
    return _code_page(path, notes) or "utf-8"


def _code_page(path: Path, notes: list[str]) -> str | None:
    """Return the code page of a file whose first cells beyond ASCII are mostly not UTF-8."""
    with path.open("rb") as file:
        blocks = iter(lambda: file.read(_SAMPLE_BYTES) + file.readline(_SAMPLE_BYTES), b"")
        found = (_FOREIGN_CELL.findall(block) for block in blocks if not block.isascii())
        # The numbers would drown the few letters that tell code pages apart.
        cells = list(dict.fromkeys(itertools.chain(*itertools.islice(found, 4))))
    broken = [cell for cell in cells if _has_broken_utf8(cell)]
    if 2 * len(broken) <= len(cells):
        return None
    # A lone accent or sign for degrees is too little for the detector's statistics.
    pages = ["cp1252"] if all(map(_could_be_western, cells)) else _likeliest(b" ".join(cells))
    if not pages:
        return None
    best, *others = pages
    if others:
        readings = (f"{page} ({quoted(broken[0].decode(page, 'replace'))})" for page in pages[:3])
        raise InputError(
            f"{path} is not UTF-8, and could be {' or '.join(readings)}. Name its encoding with "
            "--encoding, or save it as CSV UTF-8."
        )
    notes.append(
        f"{path} is not UTF-8, and was read as {best}, which gives "
        f"{quoted(broken[0].decode(best, 'replace'))}. If that is wrong, give --encoding."
    )
    return best


def _likeliest(sample: bytes) -> list[str]:
    """Return the code pages under which the text looks best, and about equally good."""
    chaos = {
        page: match.chaos
        for match in charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES)
        for page in match.could_be_from_charset
        if not re.search("[\uff61-\uff9f]", str(match))  # any bytes pass for half-width kana
    }
    least = min(chaos.values(), default=0.0)
    return [page for page in _CODE_PAGES if chaos.get(page, 1.0) < least + _CLEARLY_WORSE]


def _has_broken_utf8(cell: bytes) -> bool:
    try:
        codecs.getincrementaldecoder("utf-8")().decode(cell, final=len(cell) < 80)
    except UnicodeDecodeError:
        return True
    return False


def _could_be_western(cell: bytes) -> bool:
    """Western words have an accent here and there; other scripts give long runs of such bytes."""
    return not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", cell)
