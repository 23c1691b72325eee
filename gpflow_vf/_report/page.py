"""The report: one HTML file that needs no other, no script and no network."""

import html
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from .._numerics.tracing import op_by_op
from .._storage.paths import local_path, replacing
from .assessment import Assessment, assess
from .omissions import omissions
from .sensitivity import sensitivity, tied_inputs
from .subject import Subject, require_model
from .verdict import grade, judge, percent

_MOST_SECTIONS, _OPEN_SECTIONS = 8, 3
_MOST_SHARES, _MOST_SLICES = 8, 3
_MOST_OMISSIONS = 200
_SLICE_POINTS, _MOST_CATEGORIES = 80, 20
_ROUGH_SAMPLE = 256
_BEYOND = 1000.0  # the factor beyond the runs' results at which a logged slice is cut off


@dataclass(frozen=True)
class _Page:
    """The path of a written report, which a notebook shows as the page."""

    _path: Path
    _text: str = field(repr=False)

    def __fspath__(self) -> str:
        return str(self._path)

    __repr__ = __fspath__

    def _repr_html_(self) -> str:
        # A frame keeps the page's styles and the notebook's apart.
        return (
            f'<iframe sandbox title="Report" srcdoc="{html.escape(self._text)}" '
            'style="width: 100%; height: 48rem; border: 0"></iframe>'
        )


def write_report(model: Any, path: str | os.PathLike[str]) -> os.PathLike[str]:
    """Write one self-contained HTML page on how far to trust a fitted model.

    It shows each top-level row predicted from the others, the coverage of the intervals, the gain
    over a new model of the top level alone, Sobol indices, slices, and the rows that were left out.
    It needs the `plot` extra. A blackbox is run at the top level's inputs only. An existing file is
    replaced whole or not at all.

    Returns:
        The path, which a notebook shows as the page.
    """
    require_model(model)
    path = local_path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, but a report is one file. Add a file name.")
    try:
        import jinja2  # noqa: F401
        import matplotlib  # noqa: F401
    except ImportError as error:
        raise ImportError("Reports need the plot extra: pip install matplotlib jinja2.") from error
    subject = Subject(model)
    return write_page(subject, assess(subject), path)


def write_page(
    subject: Subject, assessment: Assessment, path: Path, notes: Sequence[str] = ()
) -> _Page:
    """Write the page of a model that has been assessed. `notes` tell how its runs were read."""
    import jinja2

    templates = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    templates.filters["percent"] = percent
    template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    text = templates.from_string(template).render(_contents(subject, assessment, notes))
    with replacing(path) as file:
        file.write(text.encode("utf-8", "replace"))
    return _Page(path, text)


def _contents(subject: Subject, assessment: Assessment, notes: Sequence[str]) -> dict[str, Any]:
    names, sizes = subject.outputs, [len(Y) for _, Y in subject.levels]
    outputs = [
        {"name": name, "score": score, "alone": alone, "grade": grade(score)}
        for name, score, alone in zip(names, assessment.scores, assessment.alone, strict=True)
    ]
    logged = ", ".join(names[p] for p in subject.log_outputs)
    sections, caveat = _sections(subject, assessment)
    runs = (
        f"{sizes[-1]:,} expensive and {sum(sizes[:-1]):,} cheap" if sizes[1:] else f"{sizes[0]:,}"
    )
    inputs = (
        ", ".join(subject.inputs) if len(subject.inputs) <= 8 else f"{len(subject.inputs)} inputs"
    )
    return {
        "title": f"Surrogate of {', '.join(names) if len(names) <= 3 else f'{len(names)} outputs'}",
        "subtitle": f"From {runs} runs over {inputs}",
        "verdict": judge(subject, assessment),
        "compared": any(assessment.alone),
        "refitted": assessment.refitted,
        "outputs": [outputs[p] for p in assessment.worst_first]
        if len(names) > _MOST_SECTIONS
        else outputs,
        "sections": sections,
        "open_sections": _OPEN_SECTIONS,
        "input_count": len(subject.inputs),
        "caveat": caveat,
        "centre": subject.origins.row(len(sizes) - 1, subject.central_row),
        "omissions": omissions(subject, _MOST_OMISSIONS),
        "levels": [subject.describe_level(t) for t in range(len(sizes))],
        "notes": [*notes, *[f"Taken by the logarithm: {logged}."] * bool(logged)],
        "inputs": [(name, subject.describe_input(d)) for d, name in enumerate(subject.inputs)],
    }


def _shown(assessment: Assessment) -> list[int]:
    """Return the outputs that get pictures: all, or some from the worst to the best."""
    scores = assessment.scores
    if len(scores) <= _MOST_SECTIONS:
        return list(range(len(scores)))
    ranked = [p for p in assessment.worst_first if scores[p]] or [0]
    places = np.linspace(0, len(ranked) - 1, min(_MOST_SECTIONS, len(ranked)))
    return [ranked[round(place)] for place in places]


def _sections(subject: Subject, assessment: Assessment) -> tuple[list[dict[str, Any]], str]:
    """Return the pictures of each output that is shown, and any caveat on the Sobol indices."""
    from . import figures

    shown, sections = _shown(assessment), []
    shares = sensitivity(subject, shown)
    ranks = np.argsort(-shares.total, axis=1, kind="stable").tolist()
    main = [[d for d in ranked if subject.varies(d)][:_MOST_SLICES] for ranked in ranks]
    cuts = {d: figures.Slice(*_along(subject, d)) for d in set().union(*main)}
    with figures.own_style():
        for k, p in enumerate(shown):
            name, score, left_out = subject.outputs[p], assessment.scores[p], assessment.left_out
            logged = p in subject.log_outputs
            named = [(subject.inputs[d], cuts[d]) for d in main[k]]
            pictures = figures.slices(named, p, name, logged) if named else []
            sections.append(
                {
                    "name": name,
                    "grade": grade(score),
                    "logged": logged,
                    "parity": score and left_out and figures.parity(left_out, p, name, logged),
                    "coverage": score
                    and left_out
                    and figures.coverage(left_out, assessment.left_out_alone, p),
                    "shares": [
                        (subject.inputs[d], shares.alone[k, d], shares.total[k, d])
                        for d in ranks[k][:_MOST_SHARES]
                    ],
                    "slices": list(zip((n for n, _ in named), pictures, strict=True)),
                }
            )
    caveats = []
    if tied := tied_inputs(subject):
        caveats.append(
            "The runs hardly vary {} apart from {}, so read these with care.".format(*tied)
        )
    if shares.samples < _ROUGH_SAMPLE:
        caveats.append(f"They are rough, from {shares.samples} samples for each input.")
    return sections, " ".join(caveats)


def _along(subject: Subject, d: int) -> tuple[Any, ...]:
    """Predict along an input, through the central run; return the fields of a `Slice`."""
    if d in subject.categories:
        words = subject.commonest(d, _MOST_CATEGORIES)
        x, values, scale = np.array(list(words)), np.array(list(words.values())), "categories"
    else:
        spaced, scale = (
            (np.geomspace, "log") if d in subject.log_inputs else (np.linspace, "linear")
        )
        x = values = spaced(*subject.bounds(d), _SLICE_POINTS)
    X = np.tile(subject.levels[-1][0][subject.central_row], (len(values), 1))
    X[:, d] = values
    with op_by_op():  # too few points to pay for a graph
        middle = subject.typical(X, range(len(subject.outputs)))
        curves = np.array([middle, *subject.posterior.predict_interval(X)])
    for p in subject.log_outputs:  # an unsure logarithm can run over hundreds of decades
        seen = subject.levels[-1][1][:, p]
        curves[..., p] = curves[..., p].clip(np.nanmin(seen) / _BEYOND, np.nanmax(seen) * _BEYOND)
    return x, *curves, scale
