"""Write docs/api.md from the docstrings: python docs/build_api.py

The sources are parsed rather than imported, so that optional extras need not be installed.
"""

import ast
import re
from collections.abc import Iterator
from pathlib import Path

PAGE = Path(__file__).with_name("api.md")
PACKAGE = PAGE.parents[1] / "gpflow_vf"

# Headings, and under each the (file, name) of what it holds. A base class lends its members only,
# and a lone star stands for a file of methods that several classes share.
SECTIONS = {
    "Models": [
        ("_models/cokriging.py", "CoKrigingGPR"),
        ("_models/cokriging.py", "NystromCoKriging"),
        ("_models/cokriging.py", "BlackboxCoKriging"),
        ("_models/per_output.py", "per_output"),
        ("_models/per_output.py", "PerOutput"),
    ],
    "Prediction, by models and posteriors": [("_models/predictions.py", "*")],
    "Methods and attributes of models": [
        ("_models/model.py", "*CoKriging"),
        ("_models/common.py", "*"),
        ("_prior/level.py", "Level"),
    ],
    "Posteriors and reports": [
        ("_models/posterior.py", "Posterior"),
        ("_fitting/report.py", "FitReport"),
        ("_fitting/report.py", "LevelReport"),
    ],
    "Whole fields": [
        ("_fields/model.py", "FieldCoKriging"),
        ("_fields/report.py", "FieldReport"),
        ("_fields/report.py", "FieldLevelReport"),
    ],
    "Functions": [
        ("_storage/archive.py", "save"),
        ("_storage/archive.py", "load"),
        ("_storage/export.py", "export_saved_model"),
        ("_report/page.py", "write_report"),
        ("_models/suggestion.py", "suggest"),
        ("_models/suggestion.py", "Suggestion"),
        ("_data/metrics.py", "rrms"),
        ("_data/layout.py", "stack_levels"),
        ("_data/layout.py", "split_levels"),
    ],
    "gpflow_vf.plotting": [("plotting.py", "plot_slice"), ("plotting.py", "plot_leave_one_out")],
    "gpflow_vf.trieste": [("trieste.py", "TriesteModel"), ("trieste.py", "TopLevelModel")],
    "gpflow_vf.problems": [("problems/__init__.py", "Problem")],
}
SHARED_PROPERTIES = {"data", "trainable_variables"}
NOT_CONSTRUCTED_BY_USERS = {"PerOutput", "Level", "Posterior"}


def signature(function: ast.FunctionDef) -> str:
    arguments = function.args
    decorators = map(ast.unparse, function.decorator_list)
    if "property" in decorators or function.name in SHARED_PROPERTIES:
        return ""
    for argument in ast.walk(arguments):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    return "(" + re.sub(r"^self(, )?", "", ast.unparse(arguments)) + ")"


def prose(node: ast.Module | ast.ClassDef | ast.FunctionDef) -> str:
    """Turn a docstring's Args, Attributes and Returns into Markdown."""
    text = re.sub(r"^(Args|Attributes):\n", "", ast.get_docstring(node) or "", flags=re.M)
    text = re.sub(
        r"^Returns:\n +(\w)", lambda match: f"Returns {match[1].lower()}", text, flags=re.M
    )
    text = re.sub(r"^(?:    |:param )(\*{0,2}\w+): ", r"- `\1`: ", text, flags=re.M)
    return re.sub(r"^ {4,}", "  ", text, flags=re.M)


def entries(path: str, name: str) -> Iterator[str]:
    tree = ast.parse((PACKAGE / path).read_text("utf-8"))
    named = (n for n in tree.body if getattr(n, "name", None) == name.lstrip("*"))
    node = tree if name == "*" else next(named)
    if isinstance(node, ast.FunctionDef):
        yield f"### `{name}{signature(node)}`\n\n{prose(node)}"
        return
    methods = [member for member in node.body if isinstance(member, ast.FunctionDef)]
    init = [m for m in methods if m.name == "__init__" and name not in NOT_CONSTRUCTED_BY_USERS]
    if name.startswith("*"):
        yield prose(node)
    else:
        yield f"### `{name}{''.join(map(signature, init))}`\n\n{prose(node)}"
    for method in methods:
        if not method.name.startswith("_") and ast.get_docstring(method):
            heading = "### `" if name.startswith("*") else f"#### `{name}."
            yield f"{heading}{method.name}{signature(method)}`\n\n{prose(method)}"


def render() -> str:
    parts = [
        "# API reference",
        "Built from the docstrings by `python docs/build_api.py`. N counts rows, D inputs, "
        "P outputs, T levels and M base points. Modules named with an underscore are private.",
    ]
    for heading, members in SECTIONS.items():
        parts += [f"## {heading}", *(entry for member in members for entry in entries(*member))]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), "utf-8")
