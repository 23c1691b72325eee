"""Open a saved model for `predict`, `suggest` and `export`."""

import zipfile
from pathlib import Path
from typing import TYPE_CHECKING

from .messages import InputError
from .startup import load_tensorflow_quietly

if TYPE_CHECKING:
    from .._fields.model import FieldCoKriging
    from .._models.per_output import Model
    from .._report.subject import Subject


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


def load_model(path: Path) -> "Model | FieldCoKriging":
    """Load TensorFlow, and then the model."""
    load_tensorflow_quietly()
    from .._storage.archive import load

    return load(path)


def load_subject(path: Path) -> "Subject":
    """Load a model whose outputs are the columns of a table."""
    model = load_model(path)
    from .._fields.model import FieldCoKriging
    from .._report.subject import Subject

    if isinstance(model, FieldCoKriging):
        raise InputError(
            f"{path} holds a model of fields, which the command can only export. Use it from "
            "Python, or fit a model to the quantities that you draw from the fields."
        )
    return Subject(model)
