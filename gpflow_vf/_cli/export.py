"""`gpflow-vf export`."""

import argparse

from .messages import signs_of_life
from .models import check_model_file, load_model
from .writing import check_folder


def run(flags: argparse.Namespace) -> None:
    """Write the next version of a SavedModel, and print its folder."""
    check_model_file(flags.model)
    check_folder(flags.folder)
    model = load_model(flags.model)
    from .._storage.export import export_saved_model

    with signs_of_life("Exporting"):
        print(export_saved_model(model, flags.folder))
