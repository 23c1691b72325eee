"""The report page, the checks behind it, and what a notebook shows."""

import base64
import functools
import html
import os
import re
from xml.etree import ElementTree

import gpflow
import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import gpflow_vf as vf
from gpflow_vf._report import assessment
from gpflow_vf._report.assessment import Assessment, Score, assess
from gpflow_vf._report.sensitivity import sensitivity, tied_inputs
from gpflow_vf._report.subject import Subject
from gpflow_vf._report.verdict import judge

from .. import toy

pytestmark = [pytest.mark.usefixtures("untraced"), pytest.mark.filterwarnings("ignore:Y has NaN")]


def page_of(model, tmp_path):
    with open(vf.write_report(model, tmp_path / "new" / "page.html"), encoding="utf-8") as file:
        return file.read()


def pictures(page):
    found = re.findall(r'src="data:image/svg\+xml;base64,([^"]*)"', page)
    return [ElementTree.fromstring(base64.b64decode(picture)) for picture in found]


@pytest.fixture
def one_fit_alone(monkeypatch):
    monkeypatch.setattr(assessment, "_REFIT_ROWS", 0)


@pytest.fixture(autouse=True)
def no_search(monkeypatch):
    """The search over forms is not the subject here, and would take most of the time."""
    plain = functools.partialmethod(vf.CoKrigingGPR.fit, search=False)
    monkeypatch.setattr(vf.CoKrigingGPR, "fit", plain)


def test_users_text_stays_text_and_the_page_needs_nothing_else(tmp_path):
    name, output, word = "$a^{$ <b>", "</title><script>$\\x$", "$1 & $2\x1b"
    x = np.linspace(0, 1, 8)
    X = pd.DataFrame({name: x, "温度": np.resize([word, "plain"], 8)})
    model = vf.CoKrigingGPR([(X, pd.DataFrame({output: np.sin(x), "same": 1.0}))])
    with mpl.rc_context({"text.usetex": True}):
        before = dict(dict.items(mpl.rcParams))  # a plain look-up would choose a backend
        page = page_of(model, tmp_path)
        assert dict(dict.items(mpl.rcParams)) == before
    assert "<script" not in page and "<b>" not in page and html.escape(name) in page
    assert not re.search(r'(src|href)="(?!data:)|url\(|@import', page)
    labels = {text for picture in pictures(page) for text in picture.itertext()}
    assert {name, output, "温度", "$1 & $2 "} <= labels
    assert "Too few results differ to check same." in page
    assert "<script" not in model._repr_html_() and html.escape(name) in model._repr_html_()


def test_sobol_indices_are_those_of_a_known_function():
    grid = np.linspace(-1, 1, 41)
    X = np.column_stack([np.random.default_rng(d).permutation(grid) for d in range(3)])
    kernel = gpflow.kernels.Polynomial(degree=2)
    model = vf.CoKrigingGPR([(X, X[:, 0] + 3 * X[:, 0] * X[:, 1])], kernels=[kernel])
    shares = sensitivity(Subject(model), [0])  # the variances are 1/3 and 1
    assert_allclose(shares.alone, [[0.25, 0, 0]], atol=0.02)
    assert_allclose(shares.total, [[1, 0.75, 0]], atol=0.02)
    assert tied_inputs(Subject(model)) is None
    assert sensitivity(Subject(vf.CoKrigingGPR([(grid, grid)])), [0]).total.tolist() == [[1]]
    tied = vf.CoKrigingGPR([(np.c_[X, X[:, 1] ** 3], X[:, 0])])
    assert tied_inputs(Subject(tied)) == ("x1", "x3")


@pytest.mark.usefixtures("one_fit_alone")
def test_errors_are_at_new_inputs_even_in_a_nested_design():
    X = np.random.default_rng(0).random((12, 2))
    model = vf.CoKrigingGPR([(X, toy.low(X)), (X[:9], toy.high(X[:9]))])
    found, true = assess(Subject(model)), toy.high(X[:9])
    mean, variance = np.array(model.leave_one_out(all_levels=True))[..., 0]
    assert found.at_new_inputs and found.scores[0].error == pytest.approx(vf.rrms(mean, true))
    assert found.scores[0].error != pytest.approx(vf.rrms(model.leave_one_out()[0], true))
    z = np.abs(mean - true) / np.sqrt(variance)
    assert found.left_out.inside[[0, -1], :, 0].tolist() == [list(z < 0.6745), list(z < 1.96)]


@pytest.mark.slow
def test_few_expensive_rows_alone_are_refitted_without_each():
    data = toy.sample(sizes=(10, 5))
    (X, Y), means = data[-1], []
    for row in range(5):
        alone = vf.CoKrigingGPR([(X, np.where(np.arange(5) == row, np.nan, Y))], log_outputs=())
        alone.fit(discount=False)
        means.append(alone.predict_mean(X[[row]])[0])
    found = assess(Subject(vf.CoKrigingGPR(data)))
    assert found.alone[0].error == pytest.approx(vf.rrms(np.array(means), Y), rel=1e-3)


@pytest.mark.parametrize(
    ("error", "inside", "rows", "alone", "grade", "words"),
    [
        (0.02, 29, 30, 0.2, "good", "cut the error 10 times"),
        (0.02, 6, 6, 0.2, "fair", "With only 6 expensive runs"),
        (0.02, 20, 30, 0.2, "fair", "too narrow"),
        (0.3, 29, 30, 0.3, "fair", "little difference. More expensive runs"),
        (0.3, 29, 30, 0.9, "fair", "suggest says where"),
        (0.9, 29, 30, 1e9, "poor", "little difference"),
        (0.8, 29, 30, 0.4, "poor", "alone did better"),
    ],
)
def test_the_verdict_follows_the_scores(error, inside, rows, alone, grade, words):
    scores = [Score(error, 1.0, inside, rows)], [Score(alone, 1.0, rows, rows)]
    verdict = judge(Subject(toy.build("exact")), Assessment(*scores))
    assert verdict.grade == grade and words in " ".join(verdict.sentences)


def test_two_expensive_rows_get_a_page_that_says_so_and_a_notebook_shows_it(tmp_path):
    written = vf.write_report(toy.build("exact", toy.sample(sizes=(9, 2))), tmp_path / "p.html")
    page = (tmp_path / "p.html").read_text("utf-8")
    assert "cannot be checked yet" in page and os.fspath(written) == str(tmp_path / "p.html")
    assert html.unescape(re.search(r'srcdoc="([^"]*)"', written._repr_html_())[1]) == page


def test_what_is_no_model_or_no_file_is_refused(tmp_path):
    model = toy.build("exact")
    with pytest.raises(TypeError, match=r"posterior\.model"):
        vf.write_report(model.posterior(), tmp_path / "p.html")
    with pytest.raises(IsADirectoryError, match="Add a file name"):
        vf.write_report(model, tmp_path)


@pytest.mark.parametrize("build", [vf.CoKrigingGPR, vf.per_output])
@pytest.mark.parametrize(
    ("form", "name"),
    [
        (lambda y: pd.Series(y, name="lift"), "lift"),
        (lambda y: pd.DataFrame({"lift": y}), "lift"),
        (pd.DataFrame, "y"),
        (tf.Variable, "y"),
    ],
)
def test_a_lone_output_is_called_as_at_the_top_level(build, form, name, tmp_path):
    x = np.linspace(0, 1, 4)
    model = build([(x, pd.DataFrame({"coarse": x})), (x, form(x**2))])
    vf.save(model, tmp_path / "model.vf")
    for each in (model, vf.load(tmp_path / "model.vf")):
        each.update([0.5], pd.DataFrame({"other": [0.25]}))  # the name still need not match
        assert Subject(each).outputs == [name]


def test_designs_to_suggest_keep_inputs_together_that_go_together_in_the_runs():
    a, b, c = np.random.default_rng(0).random((3, 200))
    X = np.c_[a, 1 + a + 0.05 * b, c]
    designs = Subject(vf.CoKrigingGPR([(X, c)])).like_the_runs(512)
    np.testing.assert_allclose(np.corrcoef(designs.T), np.corrcoef(X.T), atol=0.05)
    np.testing.assert_allclose(np.ptp(designs, axis=0), np.ptp(X, axis=0), rtol=0.02)


def test_failed_runs_do_not_widen_the_range():
    model = vf.CoKrigingGPR([([0.0, 1.0, 2.0, 9.0], [1.0, 3.0, 2.0, np.nan])])
    assert Subject(model).bounds(0) == (0, 2)


def test_an_output_over_decades_is_judged_by_its_logarithm():
    X = np.random.default_rng(0).random((30, 2))
    kernel = gpflow.kernels.Polynomial(degree=1)
    model = vf.CoKrigingGPR([(X, np.exp(X @ [20, 10]))], kernels=[kernel], log_outputs=[0])
    expected = np.array([400, 100]) * X.var(axis=0)
    assert_allclose(sensitivity(Subject(model), [0]).total[0], expected / expected.sum(), atol=0.04)


def test_a_notebook_shows_a_fit_s_report_as_a_table():
    level = vf.LevelReport(0, 37, None, np.ones(1), "shared", np.ones(2), True, 1.0)
    part = vf.FitReport((level,), 1.0, 1.0, columns=("input '<i>': constant",))
    whole = vf.FitReport((level,), 1.0, 1.0, groups=(((0,), part), ((1,), part)))
    for report, tables in ((part, 1), (whole, 2), (vf.FitReport((), 1.0, 1.0, (part,) * 3), 3)):
        shown = report._repr_html_()
        assert shown.count("<td>37</td>") == shown.count("&lt;i&gt;") == tables


@pytest.mark.slow
@pytest.mark.usefixtures("one_fit_alone")
def test_a_blackbox_is_run_at_the_expensive_inputs_only(tmp_path):
    calls = []
    model = toy.build("blackbox", blackbox=lambda X: calls.append(len(X)) or toy.low(X))
    calls.clear()
    assert len(pictures(page_of(model, tmp_path))) == 4
    assert calls == [12]


@pytest.mark.slow
@pytest.mark.usefixtures("one_fit_alone")
def test_a_loaded_per_output_model_lists_the_rows_that_it_left_out(tmp_path, monkeypatch):
    monkeypatch.setattr(
        vf.PerOutput, "fit", functools.partialmethod(vf.PerOutput.fit, search=False)
    )
    data = toy.sample((toy.two_low, toy.two_high))
    data[0][1][7, 1], data[1][1][2, 0] = -9999, np.nan
    model = vf.per_output(data)
    with pytest.warns(UserWarning, match="row 7"):
        model.fit(discount=True)
    vf.save(model, tmp_path / "m.vf")
    page = page_of(vf.load(tmp_path / "m.vf"), tmp_path)
    assert re.search(r"level 0, row 7 \(counting from 0\).*discounted.*y1 = -9999", page)
    assert re.search(r"level 1, row 2 \(counting from 0\).*no result for y0<", page)
    assert "of 11</td>" in page and "of 12</td>" in page


@pytest.mark.slow
@pytest.mark.usefixtures("one_fit_alone")
def test_a_nystrom_top_level_says_that_cheap_rows_stayed_in_and_many_outputs_are_sampled(tmp_path):
    x = np.linspace(0, 1, 40)[:, None]
    Y = np.sin(x * np.linspace(3, 4, 10))
    page = page_of(vf.NystromCoKriging([(x, Y), (x[::2], 2 * Y[::2] + x[::2])], 8), tmp_path)
    assert "Cheap runs at the same inputs stayed in" in page and "seen through base points" in page
    assert page.count("<details") == 8 and all(f"<th>y{p}</th>" in page for p in range(10))
