"""Tables as real studies have them: in long form, dated, in JSON, and with touching columns."""

import contextlib
import datetime
import json
import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

from dfo_engine.external.compare import Comparison, read_comparisons
from dfo_engine.external.quantity import Output
from dfo_engine.external.tables import source

OUTPUT = {"column": "h", "along": "t"}
COUNTED = {"origin": "2022-01-01", "unit": "days"}
#: The level is the number of days since 2022-01-01, so a residual against 0 is a position.
CLOCK = "t,h\n0,0\n400,400\n"


@pytest.fixture(autouse=True)
def in_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield


def residuals(output, data="t,h\n0,0\n1,0\n", out=(), name="out", **keys):
    for path, content in ((name, output), ("data", data)):
        if content is not None:
            Path(path).write_text(content if isinstance(content, str) else json.dumps(content))
    table = {"output": OUTPUT | dict(out), "data": {"file": "data", **OUTPUT, **keys}}
    comparison = pickle.loads(pickle.dumps(Comparison(table, Path(), None)))
    return comparison.residuals(Path(name)).tolist()


def refused(message):
    return pytest.raises(ValueError, match=re.escape(message))


def rows(text, delimiter=","):
    return text.replace(" ", "\n").replace(",", delimiter) + "\n"


LONG = {
    "by time": "t,well,h 0,B1,1 0,B2,5 1,B1,2 1,B2,6",
    "by well": "t,well,h 0,B1,1 1,B1,2 0,B2,5 1,B2,6",
    "label first": "well,t,h B1,0,1 B2,0,5 B1,1,2 B2,1,6",
    "ragged": "t,well,h 0,B1,1 0.5,B1,1.5 0.5,B2,5 0.7,B1,1.7 1,B1,2",
    "interleaved": "t,well,h 0,B1,1 0.2,B2,5 0.4,B1,1.4 0.6,B2,6 0.8,7,9 1,B1,2",
}


@pytest.mark.parametrize("delimiter", ",;\t ")
@pytest.mark.parametrize("table", LONG)
def test_an_output_in_long_form_is_refused_until_where_chooses(table, delimiter):
    text = rows(LONG[table], delimiter)
    assert residuals(text, out={"where": {"well": "B1"}}) == [1, 2]
    with refused("""column 'well' tells apart. Choose one, as in where = { well = "B1" }"""):
        residuals(text.replace(f"{delimiter}7{delimiter}", f"{delimiter}B2{delimiter}"))


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("t,z,h 0,10,1 0,20,5 1,10,2 1,20,6", {}, "where = { z = 10 }"),
        ("0,A,1 0,B,5 1,A,2 1,B,6", {"column": 3, "along": 1}, 'where = { 2 = "A" }'),
        ("t,w,h 0,A,1 0,B,5 1,A,2 1,B,6", {"column": 3, "along": 1}, 'where = { w = "A" }'),
        ("t,w,h 0,A,1 0,B,1 1,A,1 1,B,1", {}, "column 'w' tells apart"),
        ("t,h 0,1 0,5 1,2 1,6", {}, "several values at most positions"),
        ("t,w,z,h 0,A,1,1 0,A,2,5 1,A,1,2 1,A,2,6", {"where": {"w": "A"}}, "where = { z = 1 }"),
        ("t,w,h 0,A,1 1,A,2", {"where": {"w": "B"}}, "no row has 'B' in column 'w', as where asks"),
        ("t,w,h 0,A,1 1,A,2", {"where": {"well": "A"}}, "there is no column 'well'"),
        ("t,w,z,h 0,A,1,1 1,B,2,2", {"where": {"w": "A", "z": 2}}, "no row meets all"),
    ],
)
def test_rows_that_could_be_confused_are_refused(text, keys, message):
    with refused(message):
        residuals(rows(text), out=keys)


@pytest.mark.parametrize(
    "text",
    [
        "t,pump,h 0,off,1 0.5,off,0 0.5,on,9 0.7,on,9 0.7,off,0 1,off,2",
        "t,h 0,0 0,1 0.5,1 0.5,3 1,3 1,2",
        "t,regime,h 0,laminar,1 0.3,laminar,1 0.6,turbulent,2 1,turbulent,2",
    ],
    ids=["jumps", "staircase", "regimes"],
)
def test_one_series_with_jumps_or_words_is_no_long_form(text):
    assert residuals(rows(text)) == [1, 2]


@pytest.mark.parametrize(
    ("output", "data", "expected"),
    [
        (LONG["by time"], "t,well,h 0,B2,5 0,B1,1 1,B2,6 1,B1,2", None),
        (LONG["by time"], "t,well,h 0,B1,1 0,B2,5 1,B1,2 1,B2,5", [0, 0, 0, 1]),
        ("t,way,h 0,up,1 1,up,2 2,up,3 1,down,4 0,down,5", "t,h 0,1 1,1 2,1 1,1 0,1", range(5)),
    ],
)
def test_long_form_pairs_row_for_row_with_its_own_labels_or_as_a_loop(output, data, expected):
    warnings.filterwarnings("ignore", ".*tells apart rows at the same position")
    with refused("column 'well' tells apart") if expected is None else contextlib.nullcontext():
        assert residuals(rows(output), rows(data)) == list(expected)


def test_a_column_called_estimate_is_still_a_sigma():
    Path("data").write_text("t,h,estimate\n0,0,2\n1,0,3\n")
    table = {"output": OUTPUT, "data": {"file": "data", **OUTPUT}, "sigma": "estimate"}
    with pytest.warns(RuntimeWarning, match="taken for sigma"):
        series = Comparison(table, Path(), None).series
    assert series.sigma.tolist() == [2, 3] and not series.is_estimated


def test_repeated_positions_in_the_data_are_replicates():
    assert residuals(CLOCK, rows("t,h 1,0 2,0 1,3")) == [1, 2, -2]
    with pytest.warns(RuntimeWarning, match="column 'w' tells apart rows at the same position"):
        assert residuals(CLOCK, rows("t,w,h 1,A,0 1,B,3 2,A,0 2,B,1")) == [1, -2, 2, 1]


def test_a_long_output_still_pairs_row_for_row_with_unlabelled_data_but_warns():
    with pytest.warns(RuntimeWarning, match="paired with the data's in order.*where ="):
        assert residuals(rows("t,w,h 0,A,1 0,B,5 1,A,2 1,B,7"), rows("t,h 0,1 0,5 1,2 1,6")) == [
            *(0, 0, 0, 1)
        ]


@pytest.mark.parametrize(
    ("cells", "value"),
    [
        (["B1", "B10"], "B1"),
        ([" b1 ", "B2"], "B1"),
        (["1.0E+01", "1"], 10),
        (['"0,1"', "0.2"], 0.1),
        (["01", "1"], "01"),
        (["TRUE", "FALSE"], True),
        (["NA", "EU"], "NA"),
        (["3 Jan 2022", "4 Jan 2022"], datetime.date(2022, 1, 3)),
        (["A", "B"], ["A"]),
    ],
)
def test_where_matches_what_a_cell_means_and_ignores_other_rows(cells, value):
    data = f"t,w,h\n1,{cells[0]},0\n2,{cells[1]},dry\n3,{cells[0]},0\n"
    assert residuals(CLOCK, data, where={"w": value}) == [1, 3]


def test_where_neither_hides_a_damaged_row_nor_drops_a_doubtful_one_in_silence():
    with refused("line 3"):
        residuals(CLOCK, rows("t,w,h 1,A,0 2,5,A,0 3,A,0"), where={"w": "A"})
    for cell in ("a", ""):
        with pytest.warns(RuntimeWarning, match=f"not those that have '{cell}'"):
            assert residuals(CLOCK, rows(f"t,w,h 1,A,0 2,{cell},0"), where={"w": "A"}) == [1]


def test_where_chooses_among_the_matches_of_a_pattern():
    log = "B1 at 0: 1\nB2 at 0: 5\nB1 at 1: 2\nB2 at 1: 6\n"
    keys = {"pattern": r"(?P<well>\w+) at (?P<t>\S+): (?P<h>\S+)"}
    assert residuals(log, out=keys | {"where": {"well": "B2"}}) == [5, 6]
    with refused("column 'well' tells apart"):
        residuals(log, out=keys)


def test_an_empty_position_is_blamed_on_its_own_column():
    with pytest.warns(RuntimeWarning, match=r"1 of 2 positions in column 't' is .*\(line 3\)"):
        assert residuals(CLOCK, rows("t,h 1,0 ,0")) == [1]
    with refused("column 't' has no values"):
        residuals(CLOCK, rows("t,h ,1 ,2"))
    with refused("line 3: its position, in column 't', is missing"):
        residuals(rows("t,h 0,1 ,2 1,3"))


def test_series_get_distinct_names():
    for name in ("a.csv", "b.csv"):
        Path(name).write_text(rows("w,h A,1 B,2"))

    def names(*data):
        tables = [{"output": {"column": 1}, "data": {"column": "h", **each}} for each in data]
        return [each.series.name for each in read_comparisons(tables, Path(), None)]

    a, b = {"file": "a.csv"}, {"file": "b.csv"}
    assert names(a | {"where": {"w": "A"}}, a | {"where": {"w": "B"}}, b) == ["h A", "h B", "h"]
    assert names(a, b) == ["h (a.csv)", "h (b.csv)"]
    assert names(a, a, b) == ["h (1)", "h (2)", "h (3)"]


DATES = [
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y"),
    *("%m/%d/%y", "%d %b %Y", "%d-%b-%y", "%d%b%Y", '"%B %d, %Y"', '"%a, %d %b %Y"', "%d. %m. %Y"),
    "%Y\u5e74%m\u6708%d\u65e5",
]
TIMES = [
    *("%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%d %H:%M:%S+00:00"),
    *("%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%d %b %Y %H:%M UTC", "%Y%m%dT%H%M%S"),
    *("%Y%m%d%H%M", "%Y-%m-%d_%H:%M:%S"),
]


@pytest.mark.parametrize("delimiter", ",;\t ")
@pytest.mark.parametrize("spelling", DATES + TIMES)
def test_every_spelling_of_a_date_gives_its_day(spelling, delimiter):
    days = [2.75, 44, 364.5] if spelling in TIMES else [2, 44, 364]
    cells = [f"{datetime.datetime(2022, 1, 1) + datetime.timedelta(d):{spelling}}" for d in days]
    dated = f"t{delimiter}h\n" + "".join(f"{cell}{delimiter}0.5\n" for cell in cells)
    assert residuals(CLOCK, dated, COUNTED) == pytest.approx([day - 0.5 for day in days])
    counted = "t,h\n" + "".join(f"{day},0\n" for day in days)
    assert residuals(f"solver 2.1\n{dated}done\n", counted, **COUNTED) == [0.5] * 3


def test_day_and_month_are_never_guessed():
    data = rows("t,h 01/02/2022,0 03/02/2022,0")
    with refused("line 2: '01/02/2022' may have its day or its month first. Say which, with dayf"):
        residuals(CLOCK, data, COUNTED)
    assert residuals(CLOCK, data, COUNTED, dayfirst=True) == [31, 33]
    assert residuals(CLOCK, data, COUNTED, dayfirst=False) == [1, 60]
    with refused("output.origin: '01/02/2022' may have its day"):
        residuals(CLOCK, data, COUNTED | {"origin": "01/02/2022"}, dayfirst=True)


@pytest.mark.parametrize(
    ("data", "out", "keys", "days"),
    [
        ("t,h 2022-01-03,0", {}, COUNTED, [2]),
        ("t,h 2022-01-03,0", {"origin": datetime.date(2022, 1, 2), "unit": "hours"}, {}, [24]),
        ("t,h 44564,0", COUNTED, {"origin": "1899-12-30", "unit": "days"}, [2]),
        ("t,h 48,0", {"unit": "days"}, {"unit": "h"}, [2]),
        ("t,h 0:30,0 26:00:00,0", {"unit": "hours"}, {}, [0.5, 26]),
        ("t,h 8:30,0", {"origin": "08:00", "unit": "minutes"}, {}, [30]),
        ("t,h 2022-02,0 2022-03,0", COUNTED, {}, [31, 59]),
        ("t,h 2022-01-02T24:00,0", COUNTED, {}, [2]),
        ("t,h 2022-01-03T01:00+01:00,0", COUNTED | {"origin": "2022-01-01T00:00Z"}, {}, [2]),
        ("d,c,h 2022-01-03,06:00,0", COUNTED, {"along": ["d", "c"]}, [2.25]),
        ("d,c,h 2022-01-03,06:00,0", COUNTED, {"along": ["d"]}, [2]),
        ("Y,M,D,h 2022,2,1,0", COUNTED, {"along": ["Y", "M", "D"]}, [31]),
        ("2022-01-03,06:00,0", COUNTED, {"along": [1, 2], "column": 3}, [2.25]),
        ("t,h 1.M\u00e4rz2022,0 1-d\u00e9c-22,0", COUNTED, {}, [59, 334]),
    ],
)
def test_dates_and_times_meet_numbers(data, out, keys, days):
    assert residuals(CLOCK, rows(data), out, **keys) == pytest.approx(days)


def test_a_date_may_stand_in_columns_down_to_its_minute():
    data = "y,m,d,hour,minute,h\n2022,1,3,6,0,0\n2022,2,1,22,30,0\n"
    for parts, days in ((4, [2.25, 31 + 22 / 24]), (5, [2.25, 31.9375])):
        along = ["y", "m", "d", "hour", "minute"][:parts]
        assert residuals(CLOCK, data, COUNTED, along=along) == pytest.approx(days)


def test_times_that_pass_midnight_must_say_so():
    with refused("line 4: the times seem to pass midnight"):
        residuals(CLOCK, rows("t,h 22:00,0 23:30,0 01:00,0"), {"unit": "hours"})
    assert residuals(CLOCK, rows("t,h 22:00,0 25:00,0"), {"unit": "hours"}) == [22, 25]


def test_a_spreadsheets_serial_numbers_are_dates_once_their_origin_is_given():
    with refused('origin = "1899-12-30"'):
        residuals(CLOCK, "t,h\n44564,0\n", COUNTED)
    assert residuals(CLOCK, None, COUNTED, origin="1899-12-30", unit="days") == [2]


def test_dates_meet_dates_of_another_spelling():
    output = rows("t,h 2022-01-01T00:00:00.000,0 2022-01-01T00:00:00.001,1 2022-01-31,1")
    assert residuals(output, rows("t,h 13.01.2022,0 01.01.2022,0")) == [1, 0]


@pytest.mark.parametrize(
    ("data", "out", "message"),
    [
        ("t,h 2022-01-03,0", {}, "the data's positions are dates, and the output's are numbers"),
        ("t,h 2022-01-03,0", {"unit": "days"}, "with origin and unit"),
        ("t,h 2022-01-03,0", {"origin": "2022-01-01"}, "output.origin needs a unit"),
        ("t,h 2022-01-03,0", COUNTED | {"unit": "months"}, "output.unit is 'months'"),
        ("t,h 2022-01-03,0", COUNTED | {"origin": "soon"}, "'soon' is no date"),
        ("t,h 2022-01-03,0 2022-02-30,0", COUNTED, "line 3: '2022-02-30' is no day of the cal"),
        ("t,h 2022-01-03,0 2022-01-4x,0 2022-01-05,0", COUNTED, "line 3: '2022-01-4x'"),
        ("t,h 2022-01-03,0 2022-01-04,x 2022-01-05,0", COUNTED, "line 3: 'x'"),
        ("t,h 2022-01-03,0 17,0", COUNTED, "line 3: '17' is no date"),
        ("t,h 13/01/2022,0 01/14/2022,0", COUNTED, "line 3: '01/14/2022' is no day of the cal"),
        ("t,h 22-01-03,0 22-01-14,0", COUNTED, "may have its year first"),
        ("t,h 2022-01-03T01:00+01:00,0", COUNTED, "only the data's times state their offset"),
        ("t,c,h 2022-01-03,06:00,0", COUNTED, 'along = ["t", "c"] to join them'),
        ("t,h 2021-12-31,0", COUNTED, "from 2022-01-01 (0) to 2023-02-05 (400), but there are"),
    ],
)
def test_dates_in_doubt_are_refused(data, out, message):
    with refused(message):
        residuals(CLOCK, rows(data), out)


RECORDS = [{"t": t, "well": w, "h": t + h} for t in (0, 1) for w, h in (("B1", 1), ("B2", 5))]
B1 = {"well": "B1"}


@pytest.mark.parametrize("name", ["out.json", "out"])
@pytest.mark.parametrize(
    ("document", "keys"),
    [
        ({"t": [0, 1], "wells": {"B1": [1, 2], "B2": [5, 6]}}, {"column": "wells.B1"}),
        ({"a": {"t": [0, 1], "h": [1, 2]}, "t": 9}, {"column": "a.h"}),
        ({"a": {"t": [0, 1]}, "h.1": ["1", "2.0"]}, {"column": "h.1", "along": "a.t"}),
        ({"runs": [{}, {"t": [0, 1], "h": [1, 2]}]}, {"column": "runs[-1].h"}),
        ({"xy": [[0, 1], [1, 2]]}, {"column": "xy.*.1", "along": "xy.*.0"}),
        ([[0, 1], [1, 2]], {"column": 2, "along": 1}),
        (RECORDS, {"where": B1}),
        ({"rows": RECORDS}, {"column": "rows.h", "along": "rows.t", "where": {"rows": B1}}),
        ({"t": [0, 1], "w": [{"h": [5, 6]}, B1 | {"h": [1, 2]}]}, {"column": "w.h", "where": B1}),
        ("\n".join(map(json.dumps, RECORDS)), {"where": B1}),
        ('{"t": [0, 0.5, 1], "h": [1, NaN, 2]}', {}),
    ],
)
def test_json_is_read_by_dotted_path(document, keys, name):
    assert residuals(document, out=keys, name=name) == [1, 2]


def test_json_may_stand_in_a_log_hold_dates_or_give_one_number():
    assert residuals('[1] start\n{\n "t": [0, 1],\n "h": [1, 2]\n}\ndone\n') == [1, 2]
    assert residuals(CLOCK, {"t": ["2022-01-03"], "h": [0]}, COUNTED) == [2]
    Path("out").write_text('{"peak": {"height": 1.234}}')
    assert Output({"column": "peak.height", "factor": 2}, "x").values(Path("out")) == 2.468


@pytest.mark.parametrize(
    ("document", "keys", "message"),
    [
        ({"wells": {"B1": [1]}}, {"column": "wells.b2"}, "'wells' has no key 'b2'. Did you mean"),
        ({"t": [0], "h": {"B1": [1]}}, {}, "Go on to one of its keys, as in 'h.B1'"),
        ({"t": [0, 1, 2], "h": [1, 2]}, {}, "the 3 values of 't' do not pair with the 2"),
        ({"t": [0, 1], "h": [1, None]}, {}, "is nan at t = 1"),
        ({"t": [0, 1], "h": [1, True]}, {}, "entry 2: 'true' is not a number"),
        ({"t": [], "h": []}, {}, "empty list"),
        (RECORDS, {}, "column 'well' tells apart"),
        ({"t": [0, 1], "h": [[1, 5], [2, 6]]}, {}, "several lists"),
        ('{"t": [0, 1],\n "h": [1, ', {}, "line 2: it is not JSON"),
        ("[" * 100_000, {}, "nested too deeply"),
    ],
    ids=range(10),
)
def test_json_in_doubt_is_refused(document, keys, message):
    with refused(message):
        residuals(document, out=keys, name="out.json")


@pytest.mark.parametrize(
    ("text", "keys", "values"),
    [
        ("t h\n0.00000E+00-4.85223E+01\n1.00000E+00 2.00000E-01\n", {}, [-48.5223, 0.2]),
        ("0.0D+00-1.5D+01\n1.0D+00-0.15-100\n", {"column": 2, "along": 1}, [-15, -0.15e-100]),
        ("t h\n0.000-100.250\n1.000-200.500\n", {}, [-100.25, -200.5]),
        ("n t h\n1 0.0 1.0\n2-0.0-1.0\n3 1.0-2.0\n", {}, [-1, -2]),
        ("0.0-0.5 0 1\n0.5-1.0 1 2\n", {"column": 3, "along": 2}, [1, 2]),
        ("t h\n0.0E+001.5E+01\n1.0E+002.5E+01\n", {"widths": 7}, [15, 25]),
        ("run 3\n  t    nh\n0.0123451.5\n1.0     2.5\n", {"widths": [3, 5, 3]}, [1.5, 2.5]),
    ],
)
def test_columns_that_touch_are_parted(text, keys, values):
    assert residuals(text, out=keys) == pytest.approx(values, rel=1e-12, abs=0)


def test_fixed_columns_without_a_header_are_no_ranges():
    numbered = {"column": 2, "along": 1}
    assert residuals("   0.000-123.456  5.0\n   1.000-223.456  6.0\n", out=numbered)[0] == -123.456
    with refused("seem to touch. Give the columns' widths"):
        residuals("   0.0001123.456\n   1.0002223.456\n", out=numbered)


def test_columns_that_no_sign_parts_need_the_right_widths():
    with refused("If columns touch, give their widths"):
        residuals("t h\n0.0E+00 1.5E+1\n0.5E+002.5E+01\n1.0E+00 2.5E+1\n")
    with refused("line 2: widths cuts"):
        residuals("t h\n0.00 1.50 2.5\n1.00 2.50 3.5\n", out={"widths": [6, 4]})


@pytest.fixture
def book():
    book = pytest.importorskip("openpyxl").Workbook()
    for row in (["t", "c", "h"], [datetime.date(2022, 1, 3), datetime.time(6), 0.5]):
        book.active.append(row)
    return book


def test_a_workbooks_cells_hold_dates_times_and_durations(book):
    book.create_sheet("more").append(["when", "elapsed", "h"])
    book["more"].append([datetime.datetime(2022, 1, 3, 12), datetime.timedelta(hours=30), 0])
    book.save("data")
    assert residuals(CLOCK, None, COUNTED, along=["t", "c"], sheet="Sheet") == [1.75]
    assert residuals(CLOCK, None, COUNTED, along=["when"]) == [2.5]
    assert residuals(CLOCK, None, {"unit": "days"}, along="elapsed") == [1.25]


def test_a_workbooks_text_may_have_blanks_between_thousands(book):
    book.active["C2"] = "1\u00a0204,5"
    book.save("data")
    assert residuals(CLOCK, None, COUNTED, along=["t"]) == [2 - 1204.5]


@pytest.mark.parametrize("value", [None, "stray"])
@pytest.mark.parametrize("sheet", ["Sheet", "unused"])
def test_a_far_cell_adds_no_cells_to_a_workbooks_table(book, sheet, value):
    book.create_sheet("unused")
    book[sheet].cell(5000, 16384, value).number_format = "0.00"
    book.save("data")
    assert source.read_text(Path("data"), ["c", "h"], None).count("\t") < 100
    assert residuals(CLOCK, None, COUNTED, along=["t", "c"]) == [1.75]


def test_a_workbook_that_unpacks_beyond_the_limit_is_refused_as_such(book, monkeypatch):
    for _ in range(100):
        book.active.append(np.full(20, 0.5).tolist())
    book.save("data")
    monkeypatch.setattr(source, "_MAX_BYTES", 30_000)
    with refused("it unpacks to more than"):
        residuals(CLOCK, None)
