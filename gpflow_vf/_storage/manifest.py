"""A model as JSON and back.

Every key is spelt out here, so that renaming something elsewhere cannot change the format.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .._data.blackbox import Blackbox
from .._data.categories import Categories
from .._data.columns import Columns
from .._data.dataset import Dataset
from .._data.logarithms import Logs
from .._data.scaling import Scaling
from .._data.tables import Rows, Table
from .._models import factors, parts, state
from .._models.cokriging import BlackboxCoKriging, CoKrigingGPR, NystromCoKriging
from .._models.model import CoKriging
from .._models.options import Options
from .._models.per_output import PerOutput, column_blackboxes
from .._models.state import Part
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
    columns = describe_columns(model._columns)
    if isinstance(model, PerOutput):
        models = [describe(column, store) for column in model.models]
        return {"class": "PerOutput", "columns": columns, "models": models}

    state.require_live(model, "be saved")
    dataset, options, encoder = model._dataset, model._state.options, Encoder(store)
    scaling, approximation = dataset.scaling, options.approximation
    return {
        "class": next(name for name, cls in _MODELS.items() if isinstance(model, cls)),
        "columns": columns,
        "normalize": scaling.standardises,
        "scaling": _describe_scaling(scaling, store),
        "log_inputs": options.log_inputs,
        "log_outputs": options.log_outputs,
        "groups": [
            {"outputs": outputs, "model": describe(part, store)}
            for outputs, part in parts.fitted(model)
        ],
        "noise": options.noise,
        "backend": options.backend,
        "nest": bool(options.nest),
        "approximation": approximation and _describe_approximation(approximation, store),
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


def describe_columns(columns: Columns) -> Json:
    """Return the description of a model's columns."""
    return {
        "inputs": columns.input_dim,
        "outputs": columns.output_dim,
        "input_names": columns.input_names,
        "output_names": columns.output_names,
        "categories": [
            {
                "input": d,
                "labels": c.labels,
                "numbers": c.numbers,
                "words": c.words,
                "unseen": c.unseen,
            }
            for d, c in columns.categories.items()
        ],
        "partial_levels": [{"level": t, "inputs": own} for t, own in columns.partial.items()],
    }


def build_columns(saved: Json) -> Columns:
    """Undo `describe_columns`."""
    categories = {
        c["input"]: Categories(
            tuple(c["labels"]), tuple(c["numbers"]), c["words"], tuple(c["unseen"])
        )
        for c in saved.get("categories", ())
    }
    partial = {entry["level"]: tuple(entry["inputs"]) for entry in saved.get("partial_levels", ())}
    inputs, outputs = _each(tuple, [saved["input_names"], saved["output_names"]])
    return Columns(saved["inputs"], saved["outputs"], inputs, outputs, categories, partial)


def _describe_scaling(scaling: Scaling, store: Store) -> Json:
    arrays = {
        "origin": scaling.origin,
        "gain": scaling.gain,
        "shift": scaling.shift,
        "scale": scaling.scale,
        "precision": scaling.precision,
        "log_floors": scaling.logs.floors,
        "log_outputs": scaling.logs.outputs,
    }
    return {key: None if array is None else store(array) for key, array in arrays.items()}


def _describe_approximation(approximation: Approximation, store: Store) -> Json:
    return {
        "method": approximation.method,
        "num_base_points": approximation.count,
        "strategy": approximation.strategy,
        "chunk_size": approximation.chunk_size,
        "given": _each(store, approximation.given),
        "num_neighbours": approximation.neighbours,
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
        "slopes": float(level._slopes),
    }


def _describe_tuning(tuning: Tuning) -> Json | None:
    numbers = {key: getattr(tuning, key) for key in _TUNING}
    return {"metric": tuning.metric.tolist(), **numbers} if tuning.count else None


def _describe_rows(rows: Rows, store: Store) -> Json:
    noise = store(rows.noise) if np.any(rows.noise) else None
    return {"X": store(rows.X), "Y": store(rows.Y), "known_noise": noise}


def _each(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    return [None if item is None else function(item) for item in items]


def build(
    saved: Json, fetch: Fetch, function: Callable[[Any], Any] | None, custom: Mapping[str, type]
) -> Any:
    """Return the model that `saved` describes, with `function` as its blackbox."""
    columns = build_columns(saved["columns"])
    blackbox = None if function is None else Blackbox(function, columns, Workers())
    if saved["class"] == "PerOutput":
        functions = column_blackboxes(blackbox) if blackbox else [None] * columns.output_dim
        pairs = zip(saved["models"], functions, strict=True)
        return PerOutput([build(model, fetch, f, custom) for model, f in pairs], columns, blackbox)

    scaling = _scaling(saved["scaling"], saved["normalize"], fetch)
    decoder = Decoder(saved["leaves"], fetch, custom)
    levels = [_level(entry, scaling.unit(t), decoder) for t, entry in enumerate(saved["levels"])]
    tables = [Table(*(_rows(part, fetch) for part in entry["rows"])) for entry in saved["levels"]]
    approximation = saved["approximation"] and _approximation(saved["approximation"], fetch)
    asked = _each(tuple, [saved.get("log_inputs"), saved.get("log_outputs")])
    options = Options(saved["noise"], saved["backend"], approximation, saved["nest"], *asked)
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
    groups = [
        Part(tuple(g["outputs"]), parts.adopted(model, build(g["model"], fetch, None, custom)))
        for g in saved.get("groups", ())
    ]
    parts.keep(model, groups)
    return model


def _scaling(saved: Json, standardises: bool, fetch: Fetch) -> Scaling:
    origin, gain, shift, scale = (fetch(saved[key]) for key in ("origin", "gain", "shift", "scale"))
    # Earlier formats lack these.
    precision, *logs = _each(fetch, map(saved.get, ("precision", "log_floors", "log_outputs")))
    precision = np.zeros_like(gain) if precision is None else precision
    return Scaling(origin, gain, shift, scale, standardises, precision, Logs(*logs))


def _approximation(saved: Json, fetch: Fetch) -> Approximation:
    return Approximation(
        count=saved["num_base_points"],
        strategy=saved["strategy"],
        method=saved["method"],
        chunk_size=saved["chunk_size"],
        given=tuple(_each(fetch, saved["given"])),
        neighbours=saved.get("num_neighbours", 0),
    )


def _level(saved: Json, unit: float, decoder: Decoder) -> Level:
    kernel, mean, noise, rho = (
        decoder.decode(saved[key]) for key in ("kernel", "mean_function", "noise_variance", "rho")
    )
    link, searched = decoder.decode(saved.get("link_term")), tuple(saved.get("searched", ()))
    level = Level(kernel, mean, noise, rho, unit, saved["link"] == "nonlinear", link, searched)
    level.common_lengthscales = decoder.decode(saved["hyperprior_parameters"])
    level.shared.assign(float(saved["noise"] == "shared"))
    level._slopes.assign(saved.get("slopes", 1.0))
    return level


def _tuning(saved: Json) -> Tuning:
    return Tuning(np.array(saved["metric"]), **{key: saved[key] for key in _TUNING})


def _rows(saved: Json, fetch: Fetch) -> Rows:
    X, noise = fetch(saved["X"]), saved["known_noise"]
    return Rows(X, fetch(saved["Y"]), fetch(noise) if noise else np.broadcast_to(0.0, len(X)))
