"""The saved format: a zip archive of one JSON manifest and NumPy arrays. See docs/format.md."""
