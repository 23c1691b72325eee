import importlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpflow_vf as vf
from gpflow_vf.problems import forrester

EXAMPLES = Path(__file__).parents[2] / "examples"
PLAIN = "x,é,y\n0.5,-2,1e-3\n1.25,1200,4\n"
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return importlib.import_module


@pytest.fixture
def read(example, tmp_path):
    def read(content, **options):
        path = tmp_path / "runs.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        columns = example("spreadsheet").read_columns(path, **options)
        return {name: values.tolist() for name, values in columns.items()}

    return read


def write(folder, *contents):
    paths = [folder / f"level{t}.csv" for t in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_text(content, "utf-8")
    return [str(path) for path in paths]


def as_csv(**columns):
    rows = np.column_stack(list(columns.values())).tolist()
    return "\n".join(",".join(map(str, row)) for row in [columns, *rows])


FORMS = {
    "plain": PLAIN,
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16 with tabs": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-32": PLAIN.encode("utf-32"),
    "carriage returns": PLAIN.replace("\n", "\r"),
    "semicolons": PLAIN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": '"x","é","y"\n"0,5",-2,1e-3\n"1,250",1200,4',
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "blank rows": "\n;;\n" + EUROPEAN.replace("\n", "\n ; ;\n\n"),
    "blank columns": ",x,é,y,\n,0.5,-2,1e-3,\n,1.25,1200,4,,\n",
    "spaces": PLAIN.replace(",", " , "),
    "typography": PLAIN.replace("-", "\N{MINUS SIGN}").replace("é", "e\u0301"),
}


@pytest.mark.parametrize("form", FORMS)
def test_reader_gives_the_same_table_for_each_form(read, form):
    assert read(FORMS[form]) == {"x": [0.5, 1.25], "é": [-2, 1200], "y": [0.001, 4]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x;y\n1;2,500\n", r"line 2, column 'y': '2,500' may have .* --decimal"),
        ("x\ty\n1\t2.500\n", r"line 2, column 'y': '2.500' may have .* --decimal"),
        ("x;y\n0,5;1.200\n", r"line 2, column 'y': '1.200' does not fit"),
        ("x;y\n1;1.200,5\n", r"line 2, column 'y': '1.200,5' is not a plain number"),
        ("x,y\n\n1,2\n3,nan\n", r"line 4, column 'y': 'nan' is not a plain number"),
        ("sep=;\nx;y\n1;1_0\n", r"line 3, column 'y': '1_0' is not a plain number"),
        ("x,y\n1,1e999\n", r"line 2, column 'y': '1e999' is too large"),
        ("x,y\n1,\n", r"line 2, column 'y': '' is empty"),
        ("x,y\n0,5,1,5\n", r"line 2: '0,5,1,5' has 4 cells"),
        ("Runs\nx,y\n1,2\n", r"line 2: .* Delete any title"),
        (",x,y\n0,1,2\n", r"line 2, .* '0' has no name"),
        ("1,2\n3,4\n", r"line 1: '1' is a number"),
        ("x,x\n1,2\n", r"line 1: two columns are named 'x'"),
        ("x,y\n", r"at least one row of numbers"),
        (PLAIN.encode("cp1252"), r"line 1: .* is not utf-8. .* --encoding"),
        ("x,y\n1,2\n".encode("utf-16-le"), r"zero bytes.* --encoding"),
        (b"PK\x03\x04", r"Save the sheet as CSV"),
    ],
)
def test_reader_names_the_file_and_what_is_wrong(read, content, message):
    with pytest.raises(ValueError, match=r"runs\.csv.*" + message):
        read(content)


def test_options_settle_what_the_file_does_not(read):
    assert read("x;y\n1;2,500\n", decimal=",") == {"x": [1], "y": [2.5]}
    assert read(PLAIN.encode("cp1252"), encoding="cp1252") == read(PLAIN)
    assert read("x,note,y\n1,fine,2\n", ignore=["note"]) == {"x": [1], "y": [2]}


def test_columns_are_matched_by_name(example, tmp_path):
    script, n = example("cross_validate"), np.arange(6.0)
    files = write(tmp_path, as_csv(lift=-n, b=2 * n, yaw=n), as_csv(yaw=n, b=2 * n, lift=n**2))
    arguments = script.parse_arguments([*files, "--output", "lift", "--low-rows", "3"])
    ((X_low, Y_low), (X_high, Y_high)), inputs, outputs = script.load(arguments)
    assert (inputs, outputs) == (["yaw", "b"], ["lift"])
    np.testing.assert_array_equal(np.c_[X_low, Y_low], np.c_[n, 2 * n, -n][:3])
    np.testing.assert_array_equal(np.c_[X_high, Y_high], np.c_[n, 2 * n, n**2])


@pytest.mark.parametrize(
    ("high", "options", "message"),
    [
        ("z,y\n1,2", [], r"same columns, but only one has \['x', 'z'\]"),
        ("x,y\n1,2", ["--output", "lift"], "no column 'lift'"),
        ("x,y\n1,2", ["--ignore", "y"], "needs inputs and outputs"),
        ("x,y\n1,2", [], "at least 5 rows"),
        ("x,y" + "\n1,2" * 5, [], "'y' is constant"),
    ],
)
def test_cross_validation_refuses_files_that_do_not_fit(example, tmp_path, high, options, message):
    with pytest.raises(SystemExit, match=message):
        example("cross_validate").main([*write(tmp_path, "x,y\n1,2", high), *options])


def test_script_reports_a_missing_file_without_a_traceback(tmp_path):
    command = [sys.executable, EXAMPLES / "cross_validate.py", "low.csv", "high.csv"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 1
    assert result.stderr == f"low.csv: {os.strerror(2)}.\n"


@pytest.mark.slow
@pytest.mark.usefixtures("untraced")
def test_cross_validation_can_hold_out_nested_rows(example, tmp_path, capsys):
    files = write(tmp_path, *(as_csv(x=X, y=Y) for X, Y in forrester.sample([9, 8], nested=True)))
    errors, notes = [], []
    for options in ([], ["--all-levels"]):
        example("cross_validate").main([*files, *options])
        out = capsys.readouterr().out
        errors += [float(line.split()[1]) for line in out.splitlines() if line.startswith("y ")]
        notes.append("see --all-levels" in out)
    assert errors[0] < errors[1] / 10 and notes == [True, False]


@pytest.mark.slow
@pytest.mark.usefixtures("untraced")
def test_cross_validation_prints_the_pooled_error(example, tmp_path, capsys):
    low, (X, Y) = forrester.sample([20, 8])
    files = write(tmp_path, as_csv(y=low[1], x=low[0]), as_csv(x=X, y=Y))
    example("cross_validate").main(files)
    row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("y "))
    error, _, error_alone, coverage_alone = (float(s.rstrip("%")) for s in row.split()[1:])
    assert error < 0.05 < error_alone

    moments = np.empty((2, *Y.shape))
    for held in ([0, 5], [1, 6], [2, 7], [3], [4]):
        model = vf.CoKrigingGPR([(np.delete(X, held, 0), np.delete(Y, held, 0))])
        model.fit(seed=0)
        moments[:, held] = model.predict_y(X[held])
    mean, variance = moments
    assert error_alone == pytest.approx(vf.rrms(mean, Y), rel=0.01)
    inside = np.abs(mean - Y) <= 1.96 * np.sqrt(variance)
    assert coverage_alone == pytest.approx(100 * inside.mean(), abs=0.5)


def test_options_choose_the_model(example):
    script = example("cross_validate")
    arguments = script.parse_arguments(["a", "b", "--per-output", "--base-points", "6"])
    data = [(X, np.c_[Y, Y**2]) for X, Y in forrester.sample([20, 5])]
    columns = script.build_model(arguments, data).models
    assert [len(model.base_points[0]) for model in columns] == [6, 6]


@pytest.mark.slow
def test_demo_ranks_the_models_and_saves_a_plot(example, tmp_path, capsys):
    pytest.importorskip("matplotlib", reason="needs the plot extra")
    example("demo").main(["--output", str(tmp_path / "demo.png")])
    lines = [line.partition(" RRMS ") for line in capsys.readouterr().out.splitlines()]
    alone, nystrom, exact, blackbox = (float(error) for _, found, error in lines if found)
    assert alone > nystrom > exact > blackbox
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
