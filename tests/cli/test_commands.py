"""The four commands, in this process."""

import contextlib
import io
import os
import re
import shlex
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpflow_vf as vf
from gpflow_vf._cli import arguments, fit, limits, messages, predict
from gpflow_vf._cli.main import main
from gpflow_vf._cli.reading import tables
from gpflow_vf._numerics.tracing import op_by_op
from gpflow_vf._report import assessment

pytestmark = pytest.mark.usefixtures("untraced")
MANUAL = Path(__file__).parents[2] / "docs" / "command-line.md"
FLAPS = ["=up", "down"]


def runs(count, fine, seed):
    x, flap = np.random.default_rng(seed).random(count).round(4), np.resize(FLAPS, count)
    lift = np.sin(6 * x) + (flap == "down")
    lift = 2 * lift + x if fine else lift
    return pd.DataFrame({"run": range(1, count + 1), "x": x, "flap": flap, "lift": lift})


def command(*argv):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main(list(map(str, argv)))
    return status, out.getvalue(), err.getvalue()


def table(*argv):
    status, out, err = command(*argv)
    assert status == 0, err
    return pd.read_csv(io.StringIO(out), keep_default_na=False, float_precision="round_trip")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def one_fit_alone(monkeypatch):
    """The report's tests cover the folds, which would take most of the time here."""
    monkeypatch.setattr(assessment, "_REFIT_ROWS", 0)


@pytest.fixture(scope="module")
def wing(tmp_path_factory):
    """A saved model with a word among its inputs, built as `fit` builds it but not fitted."""
    folder = tmp_path_factory.mktemp("wing")
    runs(20, False, 0).to_csv(folder / "coarse.csv", index=False)
    runs(8, True, 1).to_csv(folder / "fine.csv", index=False)
    files = [str(folder / name) for name in ("coarse.csv", "fine.csv")]
    flags = arguments.parse(["fit", *files, "--output", "lift"])
    with op_by_op():
        vf.save(fit.build_model(fit.read_runs(flags)[0], flags), folder / "wing.vf")
    return folder / "wing.vf"


def test_predict_adds_the_library_s_numbers_to_the_file_s_own_cells(wing):
    Path("d.csv").write_text("@id;Flap;X;w\n007;DOWN;0,5;-2,5\n+cmd;=up;7;a,b\n")
    status, out, err = command("predict", wing, "d.csv", "--probability", "0.8")
    header, *rows = out.splitlines()
    assert header == "'@id,Flap,X,w,lift_mean,lift_lower,lift_upper,outside_range"
    assert rows[0].startswith("007,DOWN,0.5,-2.5,") and rows[0].endswith(",")
    assert rows[1].startswith("'+cmd,'=up,7.0,\"a,b\",") and rows[1].endswith(",X")
    assert status == 0 and "1 of 2 rows are outside" in err

    model, X = vf.load(wing), pd.DataFrame({"x": [0.5, 7], "flap": ["down", "=up"]})
    expected = np.hstack([model.predict_y(X)[0], *model.predict_interval(X, 0.8)])
    assert_allclose(pd.read_csv(io.StringIO(out)).iloc[:, 4:7], expected, rtol=1e-9)


def test_predict_streams_and_a_late_fault_leaves_the_old_file(wing, monkeypatch):
    monkeypatch.setattr(tables, "_CELLS_PER_PART", 6)
    monkeypatch.setattr(predict, "_predicted", lambda _, X, __: np.tile(X[["x"]], 3))
    Path("d.csv").write_text("x,flap\n" + "".join(f"0.{i},down\n" for i in range(1, 9)))
    whole = table("predict", wing, "d.csv")
    assert whole["lift_mean"].tolist() == whole["x"].tolist() == [i / 10 for i in range(1, 9)]

    Path("d.csv").write_text(Path("d.csv").read_text() + "0.9,sideways\n")
    status, out, err = command("predict", wing, "d.csv")
    assert status == 1 and len(out.splitlines()) == 7  # written before the fault was read
    assert err.startswith("gpflow-vf: d.csv, row 10, column 'flap': 'sideways'")
    Path("old.csv").write_text("kept")
    assert command("predict", wing, "d.csv", "--to", "old.csv")[0] == 1
    assert Path("old.csv").read_text() == "kept" and sorted(os.listdir()) == ["d.csv", "old.csv"]


def test_a_model_without_names_takes_columns_by_order():
    X = np.random.default_rng(0).random((6, 2))
    model = vf.CoKrigingGPR([(X, X[:, 0])])
    vf.save(model, "m.vf")
    pd.DataFrame(X, columns=["b", "a"]).to_csv("d.csv", index=False)
    predicted = table("predict", "m.vf", "d.csv")
    assert_allclose(predicted[["y_mean"]], model.predict_mean(X))
    assert (predicted["outside_range"] == "").all()


def test_suggest_picks_the_library_s_runs_and_keeps_their_cells(wing):
    candidates = runs(12, True, 2).drop(columns="lift")
    candidates.to_csv("c.csv", index=False)
    picked = table("suggest", wing, "c.csv", "--costs", 1, 3, "--runs", 3)
    expected = vf.suggest(vf.load(wing), candidates[["x", "flap"]], [1, 3], 3)
    assert picked["x"].tolist() == expected.X[:, 0].tolist()
    assert picked["level"].tolist() == expected.fidelities.tolist()
    assert candidates.set_index("run")["x"][picked["run"]].tolist() == picked["x"].tolist()


def test_suggested_designs_are_in_range_and_can_be_read_back(wing):
    assert command("suggest", wing, "--costs", "inf", 1, "--runs", 4, "--to", "next.csv")[0] == 0
    picked = table("predict", wing, "next.csv")
    assert set(picked["flap"]) == {"'=up", "down"} and picked["level"].tolist() == [1] * 4
    assert (picked["outside_range"] == "").all()


def test_an_empty_cell_among_codes_is_predicted_and_suggested():
    Path("runs.csv").write_text("x,k,y\n0.1,3,1\n0.9,3,2\n0.5,3,1.5\n0.2,5,3\n0.9,,4\n")
    flags = arguments.parse(["fit", "runs.csv", "--categorical", "k"])
    model = fit.build_model(fit.read_runs(flags)[0], flags)
    vf.save(model, "m.vf")
    Path("d.csv").write_text("name,x,k\na,0.5,3\nb,0.5,\n")
    expected = model.predict_mean(pd.DataFrame({"x": 0.5, "k": [3, np.nan]}))
    assert_allclose(table("predict", "m.vf", "d.csv")[["y_mean"]], expected)
    assert table("suggest", "m.vf", "d.csv", "--costs", 1)["name"].tolist() == ["b"]


def test_only_numbers_with_a_decimal_comma_are_respelt(wing):
    Path("d.csv").write_text("x;flap;a;b;c;d\n0,5;down;1.200,5;1'200,5;1,200.5;100,200,300\n")
    row = command("predict", wing, "d.csv")[1].splitlines()[1]
    assert row.startswith('0.5,down,1200.5,1200.5,"1,200.5","100,200,300",')


def test_a_model_of_fields_is_refused_as_a_mistake():
    path = Path(__file__).parents[1] / "saved" / "v3" / "fields.vf"
    Path("d.csv").write_text("x\n0.5\n")
    for argv in (["predict", path, "d.csv"], ["suggest", path, "--costs", 1, 2]):
        status, _, err = command(*argv)
        assert status == 1 and "a model of fields" in err and "unexpected" not in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit a.csv absent.csv", "absent.csv: No such file"),
        ("fit a.csv .", "is a folder"),
        ("fit a.csv --report ./a.csv", "would replace one of the inputs"),
        ("fit a.csv --save link", "would replace one of the inputs"),
        ("fit a.csv --save out --report out", "would replace the file of --save"),
        ("fit --save coarse.csv a.csv", "--save cannot write to coarse.csv"),
        ("fit a.csv --save a.csv/m.vf", "a.csv is not a folder"),
        ("predict a.csv WING", "a.csv is not a model"),
        ("predict WING a.csv --to a.csv", "would replace one of the inputs"),
        ("predict WING a.csv --to WING", "would replace one of the inputs"),
        ("predict WING a.csv", "already has the columns 'lift_mean'"),
        ("suggest WING --costs 1", "has 2 levels, but --costs gives 1"),
        ("suggest WING a.csv --costs 1 2 --runs 3", "only 2 different runs"),
        ("suggest WING many.csv --costs 1 2", "over the limit of 10,000 candidates"),
        ("export WING a.csv", "a.csv is not a folder"),
    ],
)
def test_an_error_is_one_line_and_changes_no_file(wing, line, message):
    Path("a.csv").write_text("x,flap,lift_mean,y\n0.5,down,1,1\n")
    Path("many.csv").write_text("x,flap\n" + "0.5,down\n" * (limits.CANDIDATES + 1))
    os.link("a.csv", "link")
    before = {path: path.read_bytes() for path in [*Path().iterdir(), wing]}
    status, out, err = command(*(wing if word == "WING" else word for word in line.split()))
    assert (status, out) == (1, "") and message in err and err.count("\n") == 1
    assert before == {path: path.read_bytes() for path in [*Path().iterdir(), wing]}


@pytest.mark.parametrize(
    "line", ["", "fit", "suggest m --costs 0 1", "predict m d --probability 95", "fit a --sav b"]
)
def test_a_mistake_in_the_arguments_takes_two_lines(line, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(line.split())
    assert len(capsys.readouterr().err.splitlines()) == 2


def test_size_and_flags_choose_the_model():
    def built(rows, *flags):
        x = np.geomspace(1, 1e4, rows)
        pd.DataFrame({"x": x, "k": np.resize([3, 5], rows), "y": x}).to_csv("a.csv", index=False)
        options = arguments.parse(["fit", "a.csv", *flags])
        return fit.build_model(fit.read_runs(options)[0], options)

    assert type(built(limits.EXACT_ROWS)) is vf.CoKrigingGPR
    assert type(built(limits.EXACT_ROWS + 1)) is vf.NystromCoKriging
    assert len(built(9, "--base-points", "4", "--per-output").models[0].base_points[0]) == 4
    model = built(9, "--categorical", "K", "--log-input", "x", "--log-output", "y")
    assert model.categories == {1: (3, 5)} and model._dataset.scaling.logs.chosen == ((0,), (0,))


def test_long_work_shows_signs_of_life(monkeypatch):
    monkeypatch.setattr(messages, "_SECONDS_BETWEEN_SIGNS", 0.001)
    err, deadline = io.StringIO(), time.monotonic() + 30
    with contextlib.redirect_stderr(err), messages.signs_of_life("Fitting"):
        while "\n" not in err.getvalue() and time.monotonic() < deadline:
            time.sleep(0.001)
    assert re.match(r"Fitting: \d+ s so far\n", err.getvalue())


@pytest.mark.slow
def test_fit_prints_the_errors_and_names_rows_as_the_files_do():
    coarse, fine = runs(40, False, 0), runs(6, True, 1)
    coarse.loc[10, "lift"], coarse.loc[3, "lift"] = -999, np.nan
    Path("coarse.csv").write_text("Coarse mesh\n" + coarse.to_csv(index=False, na_rep="#N/A"))
    fine.to_excel("fine.xlsx", index=False)
    status, out, err = command("fit", "coarse.csv", "fine.xlsx", "--output=lift", "--save=a/m.vf")
    assert status == 0 and "Left out 'run'" in err and "Inputs: x, flap\n" in out
    assert "coarse.csv, row 13: discounted" in out and "coarse.csv, row 6: failed" in out
    assert "counting from 0" not in out + err and "warning" not in err

    row = next(line for line in out.splitlines() if line.startswith("lift "))
    error, _, alone, _ = (float(cell.rstrip("%")) for cell in row.split()[1:])
    left_out = vf.load("a/m.vf").leave_one_out(all_levels=True)[0]
    assert error == pytest.approx(vf.rrms(left_out, fine["lift"]), rel=0.01)
    assert error < 0.05 < alone


@pytest.mark.slow
def test_the_manual_s_commands_run():
    text = MANUAL.read_text("utf-8")
    exec(re.search(r"^```python\n(.*?)^```", text, re.M | re.S)[1], {})
    lines = re.findall(r"^gpflow-vf (.*)", text, re.M)
    assert [line.split()[0] for line in lines] == ["fit", "predict", "suggest", "export"]
    for line in lines:
        status, _, err = command(*shlex.split(line))
        assert status == 0, err
    assert "coarse.csv" in Path("wing.html").read_text("utf-8")
    assert len(pd.read_csv("predicted.csv")["lift_mean"].dropna()) == 40
    assert Path("served/1/saved_model.pb").exists()


def test_the_manual_states_the_limits_and_real_flags(capsys):
    text = MANUAL.read_text("utf-8")
    numbers = re.compile(r"\d[\d,]*")
    assert numbers.findall(text.partition("The limits are")[2]) == numbers.findall(limits.SUMMARY)
    for name in ("fit", "predict", "suggest"):
        with pytest.raises(SystemExit):
            main([name, "--help"])
    flags = re.compile(r"--[a-z][a-z-]+")
    assert set(flags.findall(text)) <= set(flags.findall(capsys.readouterr().out))
