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


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return importlib.import_module


def write(folder, *contents):
    paths = [folder / f"level{t}.csv" for t in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_text(content, "utf-8")
    return [str(path) for path in paths]


def as_csv(**columns):
    rows = np.column_stack(list(columns.values())).tolist()
    return "\n".join(",".join(map(str, row)) for row in [columns, *rows])


def test_cross_validation_takes_the_reader_s_flags(example, tmp_path):
    script, files = example("cross_validate"), [tmp_path / "low.csv", tmp_path / "high.csv"]
    for path in files:
        text = "Title\né;n;y\n" + "".join(f"{x},500;1;{x}\n" for x in range(1, 6))
        path.write_bytes(text.encode("cp850"))
    flags = ["--decimal", ",", "--encoding", "cp850", "--ignore", "n"]
    data, inputs, _ = script.load(script.parse_arguments([*map(str, files), *flags]))
    assert inputs == ["é"] and data[1][0]["é"].tolist() == [1.5, 2.5, 3.5, 4.5, 5.5]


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
        ("z,y\n1,2", [], r"same columns, but only one has 'x', 'z'"),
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

    results = np.empty((3, *Y.shape))
    for held in ([0, 5], [1, 6], [2, 7], [3], [4]):
        model = vf.CoKrigingGPR([(np.delete(X, held, 0), np.delete(Y, held, 0))])
        model.fit(seed=0)
        results[:, held] = model.predict_y(X[held])[0], *model.predict_interval(X[held])
    mean, lower, upper = results
    assert error_alone == pytest.approx(vf.rrms(mean, Y), rel=0.01)
    inside = (lower <= Y) & (upper >= Y)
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
