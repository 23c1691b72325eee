"""Open a saved model for `predict`, `suggest` and `export`."""

import zipfile
from pathlib import Path
from typing import Any

from .messages import InputError
from .startup import load_tensorflow_quietly


def check_model_file(path: Path) -> None:
    """Refuse what is plainly no model, before TensorFlow loads."""
    path.stat()
    if path.is_file() and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if "model.json" in archive.namelist():
                return
    raise InputError(
        f"{path} is not a model, or is cut short. Name first a file that fit --save wrote."
    )


def load_model(path: Path) -> Any:
    """Load TensorFlow, and then the model."""
    load_tensorflow_quietly()
    from .._storage.archive import load

    return load(path)
