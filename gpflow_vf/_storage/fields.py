"""A model of fields as JSON and back."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._fields.bands import Choices
from .._fields.link import Link, Novelty
from .._fields.meshes import Fields, Mesh
from .._fields.model import FieldCoKriging
from .._fields.runs import Runs
from .._fields.terms import Coupling, Term
from . import manifest
from .objects import Fetch, Json, Store

CLASS = "FieldCoKriging"
_LINK = ("sources", "weights", "encoder", "decoder")
_NOVELTY = ("centre", "known", "white", "usual")
_TERM = ("centre", "modes", "leftover")


def describe(model: FieldCoKriging, store: Store) -> Json:
    """Return the description of a model, whose arrays go to `store`."""
    runs, choices = model._runs, model._choices
    return {
        "class": CLASS,
        "columns": manifest.describe_columns(runs.columns),
        "blackbox": model._blackbox is not None,
        "log_inputs": choices.log_inputs,
        "num_base_points": choices.num_base_points,
        "seed": int(choices.seed) if isinstance(choices.seed, int | np.integer) else None,
        "search": choices.search,
        "runs": [
            {
                "X": store(X),
                "Y": store(fields.values),
                "sound": store(fields.sound),
                "shape": fields.mesh.shape,
                "masked": store(fields.mesh.masked),
                "node_names": fields.mesh.names,
            }
            for X, fields in zip(runs.inputs, runs.fields, strict=True)
        ],
        "terms": [
            {
                "link": term.coupling and _describe_link(term.coupling, store),
                **{key: store(getattr(term, key)) for key in _TERM},
                "floor": term.floor,
                "gain": term.gain,
                "bands": [manifest.describe(band, store) for band in term.models],
            }
            for term in model._terms
        ],
    }


def _describe_link(coupling: Coupling, store: Store) -> Json:
    return {
        **{key: store(getattr(coupling.link, key)) for key in _LINK},
        "novelty": {key: store(getattr(coupling.novelty, key)) for key in _NOVELTY},
        "paired": store(coupling.paired),
        "shifts": store(coupling.shifts),
    }


def _coupling(saved: Json, fetch: Fetch) -> Coupling:
    link = Link(**{key: fetch(saved[key]) for key in _LINK})
    novelty = Novelty(**{key: fetch(saved["novelty"][key]) for key in _NOVELTY})
    return Coupling(link, novelty, fetch(saved["paired"]), fetch(saved["shifts"]))


def build(
    saved: Json, fetch: Fetch, function: Callable[[Any], Any] | None, custom: Mapping[str, type]
) -> FieldCoKriging:
    """Return the model that `saved` describes, with `function` as its blackbox."""

    def fields(entry: Json) -> Fields:
        names = entry["node_names"] and tuple(entry["node_names"])
        mesh = Mesh(tuple(entry["shape"]), fetch(entry["masked"]), names)
        return Fields(mesh, fetch(entry["Y"]), fetch(entry["sound"]))

    def term(entry: Json) -> Term:
        return Term(
            coupling=entry["link"] and _coupling(entry["link"], fetch),
            **{key: fetch(entry[key]) for key in _TERM},
            floor=entry["floor"],
            gain=entry["gain"],
            models=tuple(manifest.build(band, fetch, None, custom) for band in entry["bands"]),
        )

    inputs = [fetch(entry["X"]) for entry in saved["runs"]]
    runs = Runs.of(manifest.build_columns(saved["columns"]), inputs, [*map(fields, saved["runs"])])
    logs = None if saved["log_inputs"] is None else tuple(saved["log_inputs"])
    choices = Choices(logs, saved["num_base_points"], saved["seed"], saved["search"])
    model = FieldCoKriging.__new__(FieldCoKriging)
    model._assemble(runs, choices, [*map(term, saved["terms"])], function)
    return model
