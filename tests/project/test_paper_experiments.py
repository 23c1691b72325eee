import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpflow_vf as vf
from benchmarks.paper import optimisation, runs
from benchmarks.paper.__main__ import main
from benchmarks.paper.methods import fix_level_0


@pytest.mark.slow
@pytest.mark.usefixtures("untraced")
def test_quick_mode_reports_every_experiment_and_resumes(tmp_path, capsys):
    def kept():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.json")}

    arguments = ["--quick", "--results", str(tmp_path)]
    main(arguments)
    tables, before = capsys.readouterr().out, kept()
    for name, count in [("toy", 1), ("six_d", 1), ("disk", 2), ("optimisation", 2)]:
        assert f"## {name}: {count} of {count} runs done" in tables
    assert "(6.90e-07)" in tables and "nan" not in tables
    pictures = {path.stem for path in (tmp_path / "quick").glob("*.png")}
    assert pictures == {"disk_scatter", "disk_slices", "disk_fronts"}

    (lost,) = (tmp_path / "quick" / "toy").iterdir()
    result = lost.read_text()
    lost.unlink()
    main(["toy", "--report", *arguments])
    assert "0 of 1 runs done" in capsys.readouterr().out
    main(["toy", "six_d", *arguments])
    assert capsys.readouterr().out in tables
    assert lost.read_text() == result
    assert {path for path, time in kept().items() if time != before[path]} == {lost}


def test_first_repeats_come_first_and_an_interruption_loses_one_run(tmp_path):
    calls = []

    def work(cell, repeat):
        calls.append(f"{cell}{repeat}")
        if len(calls) == 3:
            raise KeyboardInterrupt
        return repeat

    plan = [runs.Run("test", (cell,), repeat, work) for cell in "ab" for repeat in range(2)]
    with pytest.raises(KeyboardInterrupt):
        runs.complete(plan, tmp_path)
    assert runs.load(plan, tmp_path) == {("a",): [0], ("b",): [0]}
    runs.complete(plan, tmp_path)
    assert calls == ["a0", "b0", "a1", "a1", "b1"]
    assert runs.load(plan, tmp_path) == {("a",): [0, 1], ("b",): [0, 1]}
    assert not list(tmp_path.rglob("*.part"))


def test_two_workers_share_the_runs(tmp_path):
    calls = []

    def work(repeat):
        calls.append(repeat)
        if repeat == 0:
            runs.complete(plan, tmp_path)  # a second worker starts while this run is under way
        return repeat

    plan = [runs.Run("test", (), repeat, work) for repeat in range(2)]
    runs.complete(plan, tmp_path)
    assert calls == [0, 1]
    assert runs.load(plan, tmp_path) == {(): [0, 1]}


def test_a_reused_level_is_the_same_process_under_another_scaling():
    def solver(X):
        return 50 + 7 * np.sin(X).sum(axis=1)

    rng = np.random.default_rng(0)
    X, wider = rng.uniform(0, 2, (12, 2)), rng.uniform(-3, 5, (5, 2))
    source = vf.CoKrigingGPR([(X, solver(X))])
    source.mean_function.c.assign([0.7])
    # Nesting adds rows to level 0, so the outputs' scaling changes as well as the inputs'.
    target = vf.BlackboxCoKriging([(X, solver(X)), (wider, 2 * solver(wider))], solver)
    fix_level_0(source, target)
    assert not target.levels[0].trainable_parameters

    source.update(wider, solver(wider))
    exact = vf.CoKrigingGPR(target.level_data, rho=[0.0])  # level 1 says nothing of level 0
    fix_level_0(target, exact)
    X_new = rng.uniform(-3, 5, (6, 2))
    assert_allclose(exact.predict_y(X_new, fidelity=0)[0], source.predict_y(X_new)[0], rtol=1e-6)
    assert_allclose(exact.predict_y(X_new, fidelity=0)[1], source.predict_y(X_new)[1], rtol=1e-6)


def test_only_feasible_designs_count_in_the_optimisation_table(tmp_path):
    front = [[10, 0.31, 500], [15, 0.25, 601], [20, 0.2, 590], [40, 0.1, 300]]
    results = {
        ("reference",): [[[18, 0.2, 600], [39, 0.1, 300]]],
        ("fronts",): [dict.fromkeys(optimisation.COLUMNS, values) for values in (front, [])],
    }
    table = optimisation.report(results, tmp_path)
    assert "| m | 20.00 (16.62) |" in table
    assert "| 0.8 m + 0.2 u | 52.00 (73.65) |" in table
    assert "| Feasible share | 0.50 (0.54) |" in table
    assert "up to 18.0 kg, where a limit binds | 0.00 of 2 |" in table
    assert "| Runs with a feasible design | 1 of 2 |" in table
