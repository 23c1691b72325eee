"""Models on disk: the saved format of docs/format.md, and the export for TensorFlow Serving."""
