"""The sizes beyond which the command refuses, rather than run out of memory or time."""

MEGABYTE = 1_000_000

# `fit` and `suggest` hold a file's cells as strings, in about ten times its size.
FILE_BYTES = 250 * MEGABYTE
# Unpacked. A workbook's strings are held whole, and its cells are slow to parse.
WORKBOOK_BYTES = 100 * MEGABYTE
LINE_CHARACTERS = MEGABYTE
COLUMNS = 5_000
LEVELS = 10
# `suggest` holds the covariance of every candidate with the rows, and picks one run at a time.
CANDIDATES = 10_000
RUNS = 500
BASE_POINTS = 10_000

# Not a refusal: a level with more rows than this goes through base points.
EXACT_ROWS = 2_000

SUMMARY = (
    f"Limits: {FILE_BYTES // MEGABYTE} MB per text file (none for predict), "
    f"{WORKBOOK_BYTES // MEGABYTE} MB per unpacked workbook, {COLUMNS:,} columns, "
    f"{LEVELS} levels, {CANDIDATES:,} candidates and {RUNS} suggested runs."
)
