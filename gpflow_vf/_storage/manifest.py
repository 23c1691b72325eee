"""A model as JSON and back.

Every key is spelt out here, so that renaming something elsewhere cannot change the format.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._data.blackbox import Blackbox
from .._data.dataset import Dataset
from .._data.scaling import Scaling
from .._data.tables import Columns, Rows, Table
from .._models import factors, state
from .._models.cokriging import BlackboxCoKriging, CoKrigingGPR, NystromCoKriging
from .._models.model import CoKriging
from .._models.options import Options
from .._models.per_output import PerOutput, column_blackboxes
from .._numerics.workers import Workers
from .._posteriors.approximation import Approximation
from .._posteriors.neighbours import Tuning
from .._prior.draws import Draws
from .._prior.level import Level
from .objects import Decoder, Encoder, Fetch, Json, Store

_MODELS: dict[str, Any] = {
    "CoKrigingGPR": CoKrigingGPR,
    "NystromCoKriging": NystromCoKriging,
    "BlackboxCoKriging": BlackboxCoKriging,
}
_DRAWS = ("values", "weights", "fitted")
_TUNING = ("count", "trend", "length", "stretch", "nugget", "precision", "gain", "reach")


def describe(model: CoKriging | PerOutput, store: Store) -> Json:
    """Return the description of a model, whose arrays go to `store`."""
    columns = {
        "inputs": model._columns.input_dim,
        "outputs": model._columns.output_dim,
        "input_names": model._columns.input_names,
        "output_names": model._columns.output_names,
    }
    if isinstance(model, PerOutput):
        models = [describe(column, store) for column in model.models]
        return {"class": "PerOutput", "columns": columns, "models": models}

    state.require_live(model, "be saved")
    dataset, options, encoder = model._state.dataset, model._state.options, Encoder(store)
    scaling, approximation = dataset.scaling, options.approximation
    return {
        "class": next(name for name, cls in _MODELS.items() if isinstance(model, cls)),
        "columns": columns,
        "normalize": scaling.standardises,
        "scaling": {
            "origin": store(scaling.origin),
            "gain": store(scaling.gain),
            "shift": store(scaling.shift),
            "scale": store(scaling.scale),
        },
        "noise": options.noise,
        "backend": options.backend,
        "nest": bool(options.nest),
        "approximation": approximation
        and {
            "method": approximation.method,
            "num_base_points": approximation.count,
            "strategy": approximation.strategy,
            "chunk_size": approximation.chunk_size,
            "given": _each(store, approximation.given),
            "num_neighbours": approximation.neighbours,
        },
        "base_points": _each(store, factors.plan_of(model).bases),
        "draws": {key: store(getattr(model._draws, key).numpy()) for key in _DRAWS},
        "levels": [
            {
                **_describe_level(level, f"levels[{t}]", encoder),
                "discounted_rows": state.discounted_rows(model)[t].tolist(),
                "neighbours": _describe_tuning(Tuning.of(model._tunings[t].numpy())),
                "rows": [_describe_rows(part, store) for part in dataset.levels[t].table.parts],
            }
            for t, level in enumerate(model.levels)
        ],
        "leaves": encoder.leaves(),
    }


def _describe_level(level: Level, where: str, encoder: Encoder) -> Json:
    parts = {
        "kernel": level.kernel,
        "mean_function": level.mean_function,
        "noise_variance": level.noise_variance,
        "rho": level.rho,
        "hyperprior_parameters": level.common_lengthscales,
        "link_term": level._link,
    }
    return {
        **{key: encoder.encode(part, f"{where}.{key}") for key, part in parts.items()},
        "noise": "shared" if level.shared.numpy() else "independent",
        "link": "nonlinear" if level.nonlinear else "linear",
        "searched": list(level._searched),
    }


def _describe_tuning(tuning: Tuning) -> Json | None:
    numbers = {key: getattr(tuning, key) for key in _TUNING}
    return {"metric": tuning.metric.tolist(), **numbers} if tuning.count else None


def _describe_rows(rows: Rows, store: Store) -> Json:
    noise = store(rows.noise) if np.any(rows.noise) else None
    return {"X": store(rows.X), "Y": store(rows.Y), "known_noise": noise}


def _each(function: Callable[[Any], Any], items: Any) -> list[Any]:
    return [None if item is None else function(item) for item in items]


def build(saved: Json, fetch: Fetch, function: Any, custom: Mapping[str, type]) -> Any:
    """Return the model that `saved` describes, with `function` as its blackbox."""
    entry = saved["columns"]
    names = _each(tuple, [entry["input_names"], entry["output_names"]])
    columns = Columns(entry["inputs"], entry["outputs"], *names)
    blackbox = None if function is None else Blackbox(function, columns, Workers())
    if saved["class"] == "PerOutput":
        functions = column_blackboxes(blackbox) if blackbox else [None] * columns.output_dim
        pairs = zip(saved["models"], functions, strict=True)
        return PerOutput([build(model, fetch, f, custom) for model, f in pairs], columns, blackbox)

    origin, gain, shift, scale = (
        fetch(saved["scaling"][key]) for key in ("origin", "gain", "shift", "scale")
    )
    scaling = Scaling(origin, gain, shift, scale, saved["normalize"])
    decoder = Decoder(saved["leaves"], fetch, custom)
    levels = [_level(entry, scaling.unit(t), decoder) for t, entry in enumerate(saved["levels"])]
    tables = [Table(*(_rows(part, fetch) for part in entry["rows"])) for entry in saved["levels"]]
    entry = saved["approximation"]
    approximation = entry and Approximation(
        count=entry["num_base_points"],
        strategy=entry["strategy"],
        method=entry["method"],
        chunk_size=entry["chunk_size"],
        given=tuple(_each(fetch, entry["given"])),
        neighbours=entry.get("num_neighbours", 0),
    )
    options = Options(saved["noise"], saved["backend"], approximation, saved["nest"])
    cls = _MODELS[saved["class"]]
    model = cls.__new__(cls)
    model._assemble(Dataset.of(tables, scaling, columns), options, levels, Workers(), blackbox)
    for i, Z in enumerate(_each(fetch, saved["base_points"])):
        state.set_base_points(model, i, Z)
    # Format 1 has none of what a search leaves behind.
    state.discount(model, [np.array(entry.get("discounted_rows", [])) for entry in saved["levels"]])
    state.tune(model, _each(_tuning, [entry.get("neighbours") for entry in saved["levels"]]))
    if "draws" in saved:
        model._draws = Draws(*(fetch(saved["draws"][key]) for key in _DRAWS))
    return model


def _level(saved: Json, unit: float, decoder: Decoder) -> Level:
    kernel, mean, noise, rho = (
        decoder.decode(saved[key]) for key in ("kernel", "mean_function", "noise_variance", "rho")
    )
    link, searched = decoder.decode(saved.get("link_term")), tuple(saved.get("searched", ()))
    level = Level(kernel, mean, noise, rho, unit, saved["link"] == "nonlinear", link, searched)
    level.common_lengthscales = decoder.decode(saved["hyperprior_parameters"])
    level.shared.assign(float(saved["noise"] == "shared"))
    return level


def _tuning(saved: Json) -> Tuning:
    return Tuning(np.array(saved["metric"]), **{key: saved[key] for key in _TUNING})


def _rows(saved: Json, fetch: Fetch) -> Rows:
    X, noise = fetch(saved["X"]), saved["known_noise"]
    return Rows(X, fetch(saved["Y"]), fetch(noise) if noise else np.broadcast_to(0.0, len(X)))
