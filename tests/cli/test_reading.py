"""Files as people save them, through the code with which `fit` and `predict` read them."""

import io
import zipfile

import numpy as np
import openpyxl
import pytest

from gpflow_vf._cli import arguments, fit, limits
from gpflow_vf._cli.messages import InputError
from gpflow_vf._cli.reading import tables
from gpflow_vf._cli.reading.designs import Designs

PLAIN = "x,é,y\n0.5,-2,1e-3\n1.25,1200,4\n"
EXPECTED = {"x": [0.5, 1.25], "é": [-2, 1200], "y": [0.001, 4]}
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")
BODY = PLAIN.partition("\n")[2]
ROWS = [["x", "é", "y"], [0.5, -2, 1e-3], [1.25, 1200, 4]]


def workbook(hidden=(), **sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(content, name="runs.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return name

    return write


def runs_of(*argv):
    return fit.read_runs(arguments.parse(["fit", *argv]))


def as_fit_does(path, *flags):
    X, Y = runs_of(path, *flags)[0].data[0]
    return {name.lower(): values.tolist() for name, values in (*X.items(), *Y.items())}


def as_predict_does(path, *flags, names=tuple(EXPECTED), categories=None):
    options = arguments.parse(["predict", "model.vf", path, *flags])
    with tables.Reader(tables.Hints.of(options)) as reader:
        table = reader.table(options.designs, any_size=True)
        designs = Designs(table, names, categories or {})
        X = np.vstack([designs.inputs(part) for part in table.parts()])
    return dict(zip(names, X.T.tolist(), strict=True))


both_commands = pytest.mark.parametrize("read", [as_fit_does, as_predict_does])

FORMS = {
    "plain": PLAIN,
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16 with tabs": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": PLAIN.encode("utf-16-le"),
    "UTF-32": PLAIN.encode("utf-32"),
    "Windows code page": PLAIN.encode("cp1252"),
    "carriage returns": PLAIN.replace("\n", "\r"),
    "semicolons": PLAIN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": '"x","é","y"\n"0,5",-2,1e-3\n"1,250",1200,4',
    "points between thousands": EUROPEAN.replace("1200", "1.200,0"),
    "spaces between thousands": EUROPEAN.replace("1200", "1\xa0200"),
    "commas between thousands": PLAIN.replace("1200", '"1,200.0"'),
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "blank rows": "\n;;\n" + EUROPEAN.replace("\n", "\n ; ;\n\n"),
    "blank columns": ",x,é,y,\n,0.5,-2,1e-3,\n,1.25,1200,4,,\n",
    "spaces": PLAIN.replace(",", " , "),
    "commas and tabs": PLAIN.replace(",", ",\t"),
    "aligned": "    x     é      y\n  0.5    -2   1e-3\n 1.25  1200      4\n",
    "aligned under a title": "Runs of 3 May, second batch\n" + PLAIN.replace(",", "  "),
    "aligned decimal commas": EUROPEAN.replace(";", "  "),
    "aligned names with spaces": "run id   x   é   y\na   0.5  -2  1e-3\nb  1.25  1200  4\n",
    "numpy.savetxt": "# " + PLAIN.replace(",", " "),
    "pandas' index": ",x,é,y\n0,0.5,-2,1e-3\n1,1.25,1200,4\n",
    "Fortran": "x é y\n5.0D-01 -2.0D+00 1.0d-03\n1.25D+00 1.2D+03 4.\n",
    "typography": PLAIN.replace("-", "\N{MINUS SIGN}").replace("é", "e\u0301"),
    "case and spaces in names": " X ,É ,Y\n" + BODY,
    "title": "Wing runs\n" + PLAIN,
    "title and details": "Wing runs,,\nMach,0.8,\nBy,me,today\n\n" + PLAIN,
    "units": "x,é,y\nm,kg/m^3,-\n" + BODY,
    "units in brackets": "x,é,y\n[furlong],,[stone]\n" + BODY,
    "dashes for units": "x,é,y\n-,-,-\n" + BODY,
    "groups above the names": "inputs,inputs,outputs\n" + PLAIN,
    "comments": "# a, b, c\n% more\n" + PLAIN.replace("\n1.25", "\n# 9,9,9\n1.25") + "! end\n",
    "joined files": PLAIN.replace("\n1.25", "\n\ufeffx,é,y\n1.25"),
    "workbook": workbook(runs=ROWS),
    "workbook with notes": workbook(notes=[["Read me"]], runs=[["Title"], [], *ROWS]),
    "workbook with text": workbook(runs=[ROWS[0], ["0,5", "-2", 1e-3], [1.25, 1200, "4"]]),
    "workbook with a hidden sheet": workbook(["old"], runs=ROWS, old=ROWS[:2]),
}


@both_commands
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_table(write, read, form):
    assert read(write(FORMS[form])) == EXPECTED


@both_commands
@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x;é;y\n1;1;2,500\n", r"row 2, column 'y': '2,500' may have .* --decimal"),
        ("x\té\ty\n1\t1\t2.500\n", r"row 2, column 'y': '2.500' may have .* --decimal"),
        ("x;é;y\n0,5;1;1.200\n", r"row 2, column 'y': '1.200' does not fit"),
        (PLAIN + "\nnan,3,3\n", r"row 5, column 'x': 'nan' is no value"),
        (PLAIN + ",3,3\n", r"row 4, column 'x': '' is no value"),
        (PLAIN + "#N/A,3,3\n", r"row 4, column 'x': '#N/A' is no value"),
        ("sep=;\n" + EUROPEAN + "1;1;1_0\n", r"row 5, column 'y': '1_0' is not a plain number"),
        (PLAIN + "1,1,inf\n", r"row 4, column 'y': 'inf' is not a plain number"),
        (PLAIN + "1,10²,1\n", r"row 4, column 'é': '10²' is not a plain number"),
        ("x,é,y\n1 mm,1,1\n2 mm,2,2\n", r"row 2, column 'x': '1 mm' is not a plain number"),
        (PLAIN + "1,1,1e999\n", r"row 4, column 'y': '1e999' is too large"),
        ("x,é,y\n0,5,1,5\n", r"row 2 has 4 cells, but row 1 names 3"),
        (PLAIN + "1,2", r"row 4 has 2 cells, but row 1 names 3"),
        (PLAIN + '1,2,"3\n4,5,6\n', r"row 4: .* quotes"),
        ("1,2\n3,4\n", r"row 1: '1' is a number, .* --header-row"),
        ("x,x,y\n1,2,3\n", r"row 1: two columns are named 'x'"),
        ("x,é,y\nspan,mass,lift\n" + BODY, r"rows 1, 2 could each name .* --header-row"),
        ("x,é,y\n", r"at least one row"),
        ("", r"is empty"),
        (PLAIN.encode() + b"1,2,3 \xb0\n", r"row 4: the byte 0xb0 is not utf-8. .* --encoding"),
        ("x,温度,y\n1,2,3\n".encode("gbk"), r"could be .*gb18030 \('温度'\).* --encoding"),
        (PLAIN.encode("utf-16")[:-1], r"cut short"),
        (b"PK\x03\x04", r"not an xlsx workbook"),
        (b"\xd0\xcf\x11\xe0", r"Save it as plain xlsx or CSV"),
        (workbook(a=[*ROWS, ["#REF!", 1, 1]]), r"sheet 'a', row 4, column 'x': '#REF!'"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else value[-30:],
)
def test_a_fault_is_named_with_its_place(write, read, content, message):
    with pytest.raises(InputError, match=r"^runs\.csv.*" + message):
        read(write(content))


@both_commands
def test_flags_settle_what_the_file_does_not(write, read):
    assert read(write("x;é;y\n1;1;2,500\n"), "--decimal", ",")["y"] == [2.5]
    assert read(write(PLAIN.encode("cp850")), "--encoding", "cp850") == EXPECTED
    assert read(write("x,é,y\nspan,mass,lift\n" + BODY), "--header-row", "1") == EXPECTED
    assert read(write(PLAIN.replace(",", ":")), "--delimiter", ":") == EXPECTED
    assert read(write(workbook(a=ROWS[:2], b=ROWS)), "--sheet", "B") == EXPECTED


def test_a_code_page_is_detected_and_noted(write):
    runs, notes = runs_of(write("マッハ数,圧力,y\n1,2,3\n".encode("cp932")))
    assert runs.inputs == ["マッハ数", "圧力"]
    assert "read as cp932" in notes[0] and "--encoding" in notes[0]


def test_what_is_skipped_is_noted(write):
    _, notes = runs_of(write("Title\nx,é,y\nm,s,N\n#1,2,3\n" + BODY))
    for words in ("names from row 2", "row 3 as units", "comments the rows 4"):
        assert any(words in note for note in notes)


@pytest.mark.parametrize("mark", ["", "NaN", "-nan(ind)", "#N/A", "#DIV/0!", "n/a", "-"])
def test_a_missing_result_is_a_failed_run(write, mark):
    for content in (f"x,y\n0.5,{mark}\n1.5,2\n", workbook(a=[["x", "y"], [0.5, mark], [1.5, 2]])):
        np.testing.assert_equal(as_fit_does(write(content)), {"x": [0.5, 1.5], "y": [np.nan, 2]})


def test_numbers_are_read_to_the_last_bit(write):
    values = np.random.default_rng(0).normal(size=300).tolist()
    text = "x;y\n" + "".join(f"{value!r};1\n" for value in values)
    assert as_fit_does(write(text))["x"] == values
    assert as_fit_does(write(text.replace(".", ",")))["x"] == values


def test_the_decimal_mark_holds_from_one_part_to_the_next(write, monkeypatch):
    monkeypatch.setattr(tables, "_CELLS_PER_PART", 2)
    assert as_predict_does(write("x\n1\n2\n0,5\n3\n1,250\n"), names=["x"])["x"][-1] == 1.25
    with pytest.raises(InputError, match=r"row 4, column 'x': '1.5' does not fit"):
        as_predict_does(write("x\n0,5\n2\n1.5\n"), names=["x"])


def with_column(name, values):
    rows = zip([0.3, 0.1, 0.7, 0.2, 0.9], values, strict=True)
    return f"x,{name},y\n" + "".join(f"{x},{value},{2 * x}\n" for x, value in rows)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("Run ID", [17, 3, 250, 41, 8]),
        ("Versuch", [1, 2, 3, 4, 5]),
        ("mesh", ["a1.msh", "a2.msh", "b1.msh", "b2.msh", "c.msh"]),
        ("when", ["2024-01-15", "2024-01-15", "2024-01-16", "2024-01-16", "2024-02-01"]),
        ("remarks", ["ok", "ok", "", "redo", "ok"]),
    ],
)
def test_labels_of_runs_are_left_out_with_a_note_unless_kept(write, name, values):
    runs, notes = runs_of(write(with_column(name, values)))
    assert runs.inputs == ["x"] and f"Left out {name!r}" in notes[0] and "--keep" in notes[0]
    assert runs_of("runs.csv", "--keep", name)[0].inputs == ["x", name]


def test_an_input_that_might_number_the_runs_is_used_with_a_note(write):
    runs, notes = runs_of(write(with_column("k", [103, 101, 105, 102, 107])))
    assert runs.inputs == ["x", "k"] and "--ignore" in notes[0]
    assert runs_of(write("angle,M,y\n0,2,1\n1,2,3\n2,2,4\n3,2,4\n"))[0].inputs == ["angle", "M"]
    assert len(runs_of(write(with_column("blades", [3, 4, 3, 5, 4])))[1]) == 1  # of the one level


def test_words_are_categories_and_an_empty_cell_is_one(write):
    words = ["off", "", "NA", "off", "'=on"]
    assert as_fit_does(write(with_column("pipe", words)))["pipe"] == ["off", "", "NA", "off", "=on"]


def test_words_that_differ_only_in_case_need_a_flag(write):
    path = write(with_column("gas", ["Co", "CO", "Co", "N", "N"]))
    with pytest.raises(InputError, match=r"row 3, column 'gas': 'CO' is spelt 'Co'.*--categorical"):
        runs_of(path)
    assert as_fit_does(path, "--categorical", "gas")["gas"][:2] == ["Co", "CO"]


def test_designs_may_spell_a_category_loosely_but_not_invent_one(write):
    known = {"names": ["metal", "code"], "categories": {0: ["Co", "CO", "Mild steel"], 1: [3.0]}}
    read = as_predict_does(write("code,Metal\n3,CO\n3.0,mild  STEEL\n"), **known)
    assert read == {"metal": ["CO", "Mild steel"], "code": [3, 3]}
    for row, cell in (("3,co", "'metal': 'co'"), ("4,Co", "'code': '4'")):
        with pytest.raises(InputError, match=f"row 3, column {cell} is in none of the runs"):
            as_predict_does(write(f"code,metal\n3,Co\n{row}\n"), **known)


def test_an_empty_code_is_read_only_if_the_runs_have_one(write):
    path, names = write("x;k\n1,250;0,5\n2;\n"), ["x", "k"]
    read = as_predict_does(path, names=names, categories={1: [0.5, np.nan]})
    np.testing.assert_equal(read, {"x": [1.25, 2], "k": [0.5, np.nan]})
    with pytest.raises(InputError, match=r"row 3, column 'k': '' is no value"):
        as_predict_does(path, names=names, categories={1: [0.5]})


def test_designs_may_hold_words_alone(write):
    known = {"names": ["metal"], "categories": {0: ["iron", "zinc"]}}
    assert as_predict_does(write("metal\nzinc\niron\n"), **known) == {"metal": ["zinc", "iron"]}


def test_one_column_never_serves_two_inputs(write):
    assert as_predict_does(write("t,T\n1,2\n"), names=["T", "t"]) == {"T": [2], "t": [1]}
    with pytest.raises(InputError, match="no column for the model's input 'T'"):
        as_predict_does(write("t,x\n1,2\n"), names=["T", "t"])


def test_outputs_start_with_y_or_are_asked_for(write):
    assert runs_of(write("Young,y_a,Y_b\n1,2,3\n"))[0].outputs == ["y_a", "Y_b"]
    with pytest.raises(InputError, match=r"Which of 'span', 'lift' are outputs\? .* --output"):
        runs_of(write("span,lift\n1,2\n"))
    assert runs_of("runs.csv", "--output", "Lift")[0].outputs == ["lift"]


def test_levels_come_from_files_sheets_or_a_column(write):
    low, high = [["x", "y"], [0.5, 1], [0.25, 2]], [["Y", "X"], [3, 0.75]]
    files = write("x,y\n0.5,1\n0.25,2\n", "low.csv"), write("Y,X\n3,0.75\n", "high.csv")
    table = "mesh,x,y\n{1},0.75,3\n{0},0.5,1\n{0},0.25,2\n"
    for argv in (
        files,
        [write(workbook(low=low, high=high), "a.xlsx")],
        [write(workbook(high=high, low=low), "b.xlsx"), "--sheet", "low", "--sheet", "high"],
        [write(table.format(9, 10), "numbers.csv"), "--level", "mesh"],
        [write(table.format("coarse", "Fine"), "words.csv"), "--level", "mesh"],
        [
            write(table.format("xfoil", "rans"), "own.csv"),
            "--level=mesh",
            "--order",
            "xfoil",
            "rans",
        ],
    ):
        data = [np.c_[X, Y].tolist() for X, Y in runs_of(*argv)[0].data]
        assert data == [[[0.5, 1], [0.25, 2]], [[0.75, 3]]]
    with pytest.raises(InputError, match=r"'mesh' has the levels 'rans', 'xfoil'.* --order"):
        runs_of("own.csv", "--level", "mesh")


def test_a_cheap_level_may_lack_an_input_but_not_add_one(write):
    low, high = write("x,y\n0.5,1\n", "low.csv"), write("x,z,y\n0.5,2,1\n", "high.csv")
    assert [list(X) for X, _ in runs_of(low, high)[0].data] == [["x"], ["x", "z"]]
    with pytest.raises(InputError, match=r"high.csv and low.csv .* only one has 'z'.* --ignore"):
        runs_of(high, low)


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("name,x,y\na,1,1\nb,3,2\nc,2,3\nTotal,6,6\n", [], r"row 5, .*'Total' marks a summary"),
        ("x,y\n1,\n2,NaN\n", [], r"column 'y' holds no result"),
        (PLAIN, ["--log-input", "é"], r"row 2, column 'é': '-2' has no logarithm"),
        (PLAIN, ["--log-output", "x"], r"--log-output is for outputs"),
        (PLAIN, ["--ignore", "z"], r"no column 'z' for --ignore"),
        (PLAIN, ["runs.csv"], r"given twice"),
    ],
)
def test_runs_that_make_no_sense_are_refused(write, content, flags, message):
    with pytest.raises(InputError, match=message):
        runs_of(write(content), *flags)


def test_sizes_past_the_limits_are_refused(write):
    with open(write(PLAIN), "ab") as file:
        file.truncate(limits.FILE_BYTES + 1)
    with pytest.raises(InputError, match="over the limit of 250 MB"):
        runs_of("runs.csv")
    with pytest.raises(InputError, match=r"row 1 has 5,001 columns, over the limit"):
        runs_of(write(",".join(f"y{i}" for i in range(5001)) + "\n" + "1," * 5000 + "1"))
    with pytest.raises(InputError, match=r"row 1 is over the limit of 1,000,000 characters"):
        runs_of(write("x" * 1_000_001))
    with zipfile.ZipFile("big.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(limits.WORKBOOK_BYTES + 1))
    with pytest.raises(InputError, match="unpacks to 100 MB, over the limit"):
        runs_of("big.xlsx")


@pytest.mark.parametrize(
    ("flags", "noted"),
    [(["--output", "y_a"], True), (["--output", "y_a", "--keep", "y_b"], False), ([], False)],
)
def test_a_result_that_becomes_an_input_is_noted(write, flags, noted):
    notes = runs_of(write("x,y_a,y_b\n0.5,1.5,7.1\n0.2,2.5,3.3\n0.9,2.0,4.2\n"), *flags)[1]
    assert any("'y_b' is used as an input" in note for note in notes) == noted
