import math
import re

import numpy as np
import pytest

from dfo_engine.external.tables.reader import Reader

NAN = math.nan
CLEAN = "time,level\n0.5,1234.5\n1.0,-2.25\n1.5,0.003\n"
COLUMNS = [[1234.5, -2.25, 0.003], [0.5, 1.0, 1.5]]


@pytest.fixture
def read(tmp_path):
    def read(content, columns=("level", "time"), *, is_output=False, **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        for key in options.keys() & {"after", "pattern"}:
            options[key] = re.compile(options[key], re.MULTILINE)
        table = Reader(columns, **options).read(path, is_output=is_output)
        return [column.tolist() for column in table.columns]

    return read


def respelt(delimiter, decimal="."):
    return CLEAN.replace(",", delimiter).replace(".", decimal)


SPELLINGS = {
    "clean": CLEAN,
    **{f"delimiter {each!r}": respelt(each) for each in (";", "\t", " ", "   ", ", ", " | ")},
    **{f"decimal commas {each!r}": respelt(each, ",") for each in (";", "\t", " ", "; ")},
    "quoted commas": '"time","level"\n"0,5","1234,5"\n"1,0","-2,25"\n"1,5","0,003"\n',
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands points": respelt(";", ",").replace("1234", "1.234"),
    "thousands spaces": respelt(";", ",").replace("1234", "1\u00a0234"),
    **{each: CLEAN.encode(each) for each in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": f"Pegel f\u00fcr 20 \u00b0C\n{CLEAN}".encode("cp1252"),
    "line ends": CLEAN.replace("\n", "\r\n", 2).replace("25\n", "25\r") + "\x1a",
    "titles": f"level against time, run 3\nExported;2026-01-02\n\n{CLEAN}",
    "a title in a table of spaces": f"time level\n{respelt(' ')}",
    "comments": CLEAN.replace("\n", "\n# level and time\n% 1,2\n"),
    "remarks": respelt(" ").replace("25\n", "25  # read 2 times\n"),
    "units": CLEAN.replace("level\n", "level\ns,m2\n"),
    "dashes as units": CLEAN.replace("level\n", "level\n-,-\n"),
    "a dash among units": "time,level,site\n-,-,name\n0.5,1234.5,A\n1,-2.25,NA\n1.5,0.003,B\n",
    "words among decimal commas": "time level site\n0,5 1234,5 B2\n1 -2,25 B3\n1,5 0,003 B4\n",
    "units in the header": CLEAN.replace("time,level", "time (s),level [m]"),
    "units among spaces": respelt(" ").replace("time level", "time (s) level [m]"),
    "commented header": "# " + respelt(" "),
    "a tab after the mark": "#\ttime\tlevel\tn\n0.5\t1234.5\t7\n1\t-2.25\t8\n1.5\t0.003\t9\n",
    "empty rows": CLEAN.replace("\n", "\n\n  \n,\n"),
    "case and spaces": CLEAN.replace("time,level", " TIME ,Level\u00a0"),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "fortran": "time level\n.5D+00 0.12345+004\n1. -2.25d0\n1.5Q0 3E-3\n",
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "aligning tabs": "time\t\tlevel\n0.5\t1234.5\n1.0\t\t-2.25\n1.5\t\t0.003\n",
    "joined files": CLEAN.replace("1.5,", "time,level\n1.5,"),
    "footer": CLEAN + "End of file 1 of 2\n",
    "markdown": "| time | level |\n|---|---|\n| 0.5 | 1234.5 |\n| 1 | -2.25 |\n| 1.5 | 3e-3 |\n",
}


@pytest.mark.parametrize("columns", [("level", "time"), (2, 1)], ids=["names", "numbers"])
@pytest.mark.parametrize("is_output", [False, True], ids=["data", "output"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_clean_files_numbers(read, spelling, is_output, columns):
    assert read(SPELLINGS[spelling], columns, is_output=is_output) == COLUMNS


@pytest.mark.parametrize(
    "text",
    [
        "Samples,3\nRate,0.5\n" + CLEAN,
        "site,level,time,note\nNew York,1234.5,0.5\nB,-2.25,1,see 3; 4\n,0.003,1.5,\n",
        'time,"level\n(m)",note\n0.5,1234.5,"two\n1,2"\n1,-2.25,\n1.5,0.003,5"\n',
        "date;time;level\n2026-01-02 12:00;0,5;1234,5\n02.01.2026;1;-2,25\n-;1,5;0,003\n",
        "time,level,time\n0.5,1234.5,0.5\n1,-2.25,1\n1.5,0.003,1.5\n",
        "time,LEVEL,level\n0.5,7,1234.5\n1,7,-2.25\n1.5,7,0.003\n",
    ],
)
def test_other_columns_and_details_do_no_harm(read, text):
    assert read(text) == COLUMNS


def test_a_name_may_start_as_a_comment_does(read):
    assert read(CLEAN.replace("time", "% strain"), ("level", "% strain")) == COLUMNS


@pytest.mark.parametrize("page", ["cp1252", "cp1250", "cp1251", "cp932"])
def test_a_name_finds_its_code_page(read, page):
    names = {"cp1252": "H\u00f6he", "cp1250": "v\u00fd\u0161\u0159", "cp1251": "\u0443\u0440"}
    name = names.get(page, "\u6c34\u4f4d")
    assert read(CLEAN.replace("level", name).encode(page), (name, "time")) == COLUMNS


@pytest.mark.parametrize("mark", ["", "NaN", "NA", "n/a", "#N/A", "-", "null", "?"])
@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize("row", range(3))
def test_a_missing_value_is_nan(read, mark, delimiter, row):
    level = list(COLUMNS[0])
    text = respelt(delimiter).replace(str(level[row]), mark)
    level[row] = NAN
    np.testing.assert_array_equal(read(text), [level, COLUMNS[1]])


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        (CLEAN.replace("-2.25", "2.2S"), None, "line 3: '2.2S', in column 2, is not a plain"),
        (CLEAN.replace("1234.5", "<5"), None, "line 2: '<5'"),
        (CLEAN.replace("1234.5", "<5"), (2, 1), "line 2: '<5'"),
        (CLEAN.replace("0.003", "#DIV/0!"), None, "line 4: '#DIV/0!'"),
        (CLEAN.replace("0.5,", "about 0.5,"), None, "line 2: 'about 0.5'"),
        (CLEAN.replace("-2.25", "(2.25)"), None, "line 3"),
        (CLEAN.replace("-2.25", "2.25-"), None, "line 3"),
        (CLEAN.replace("-2.25", "1_000"), None, "line 3"),
        (CLEAN + "mean,411\n", ("level",), "line 5: 'mean'"),
        (CLEAN + "\ntime,flow\n2,3\n", None, "line 6"),
        (CLEAN.replace("1234.5", "1,234.5"), None, "line 2: '0.5,1,234.5' has 3 cells"),
        (CLEAN.replace(".", ","), None, "line 2: '0,5,1234,5' has 4 cells, and the header 2"),
        (CLEAN.replace(".", ","), (2, 1), "line 2: the commas"),
        ("0,5\n1,25\n", (1,), "line 1: the commas"),
        ("time;level\n1;1,234\n2;2,500\n", None, "line 2: the mark in '1,234'"),
        ("time;level\n0,5;1.234\n1,5;2.500\n", None, "line 2: the mark in '1.234'"),
        ("time;level\n1;1.5\n2;1,234\n", None, "line 3: '1,234' has a comma"),
        ("time;level\n1;1.234,5\n2;1.5\n", None, "line 3: '1.5' is not a number with a decimal c"),
        ("time level flow\n1 2 3\n2 4\n3 5 6\n", None, "line 3: '2 4' has 2 cells"),
        ("time,level,flow\n1,2,3\n2,4\n", None, "line 3: '2,4' has 2 cells"),
        ("time level flow site\n1 2 3 A\n2 4 B\n", None, "line 3: '2 4 B' has 3 cells"),
        ("time water level\n1 2\n2 4\n", None, "line 2: '1 2' has 2 cells, and the header 3"),
        ("time level\n1 1 234\n2 2 345\n", None, "has 3 cells, and the header 2"),
        ("time,level,level\n1,2,3\n", None, "line 1: columns 2 and 3 both answer to 'level'"),
        (CLEAN, ("levl", "time"), "line 1: there is no column 'levl' among 'time', 'level'. Did"),
        (CLEAN, (3, 1), "no row has a number in column 3"),
        ("1,2.5\n2,3.5\n", None, "give a column by its number"),
        ("time,level\n", None, "no rows of numbers"),
        ("\n", None, "it is empty"),
        (b"PK\x03\x04 and no more", None, "no .xlsx workbook"),
    ],
)
def test_what_is_in_doubt_is_refused_with_its_line(read, text, columns, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(text, columns or ("level", "time"))


def test_the_decimal_mark_can_be_named_or_inferred(read):
    text = "time;level\n1;1,234\n"
    assert read(text, decimal=",")[0] == [1.234] and read(text, decimal=".")[0] == [1234]
    assert read(text.replace("1;", "0,5;"))[0] == [1.234]
    assert read("level\n1,5\n2\n", ["level"]) == read("1,5\n2\n", [1], decimal=",") == [[1.5, 2]]
    assert read("1,5\n2,7\n", [2, 1]) == [[5, 7], [1, 2]]


SPICE = """\
No. of Data Rows : 3
                 DC transfer characteristic  Mon Dec 21 09:04:10  2026
--------------------------------------
Index   time         level
--------------------------------------
0\t5.0e-01\t1.2345e+03\t
1\t1.0e+00\t-2.25e+00\t
\f
Index   time         level
--------------------------------------
2\t1.5e+00\t3.0e-03\t

Total DRAM available = 24105.238 MB.
"""
BLOCKS = """
 displacements (vx,vy) for set TIP and time  0.5000000E+00

         7  1.000000E-01  1.234500E+03
         8  2.000000E-01  9.000000E+00

 displacements (vx,vy) for set TIP and time  0.1000000E+01

         7  3.000000E-01 -2.250000E+00
         8  4.000000E-01  8.000000E+00

 forces (fx,fy) for set ROOT and time  0.1000000E+01

         1  5.000000E+00  6.000000E+00
"""


def test_a_table_is_found_in_a_log_through_its_page_breaks(read):
    assert read(SPICE, is_output=True) == read(SPICE, (3, 2), is_output=True) == COLUMNS
    other = SPICE.replace("level", "flow").replace("e+0", "e+1")
    assert read(other + SPICE + other, is_output=True) == COLUMNS
    warned = respelt(" ").replace("25\n", "25\nthe step is now smaller\n")
    assert read(f"solver 2.1, 40 cells\n{warned}took 0.5 s\n", is_output=True) == COLUMNS


def test_an_output_keeps_its_failed_rows(read):
    np.testing.assert_array_equal(
        read("1\nNaN\n****\n4\n", [1], is_output=True), [[1, NAN, NAN, 4]]
    )


def test_after_chooses_a_block_and_a_pattern_makes_rows(read):
    assert read(BLOCKS, (3, 1), is_output=True, after="displacements") == [[-2.25, 8], [7, 8]]
    pattern = r"displacements.*time +(?P<t>\S+)\s+7 +\S+ +-?([\d.]+)"
    assert read(BLOCKS, (2, "t"), is_output=True, pattern=pattern) == [[1234.5, -2.25], [0.5, 1]]
    two = f"{CLEAN}\nSecond run\n{CLEAN.replace('1234.5', '7')}\nThird\ntime,level\n1,1\n"
    assert read(two, after="Second")[0] == [7, -2.25, 0.003]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 1\n1.02.5\n2 3\n", "line 2: '1.02.5' stands among the rows"),
        ("0 1\n1\n2 3\n", "line 2: '1' stands among the rows"),
        ("t y\n0 1\n1 2\nt z\n2 3\n", "line 5: another table"),
        ("1 0.1 5\n2 0.2 5\n3 0.3 5\n0 1\n1 2\n", "line 4: another table"),
    ],
)
def test_a_damaged_or_second_table_in_an_output_is_refused(read, text, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(text, (2, 1), is_output=True)


def test_a_workbook_reads_like_its_text(read, tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Run 1")
    for row in (["Tank"], [], [None, "Time", "Level\n(m)"], [None, "s", "m"]):
        sheet.append(row)
    for level, time in zip([1.234, None, 3], COLUMNS[1], strict=True):
        sheet.append([None, time, level])
    book.save(tmp_path / "book.xlsx")
    content = (tmp_path / "book.xlsx").read_bytes()
    for table in (read(content), read(content, (3, 2), sheet="run 1")):
        np.testing.assert_array_equal(table, [[1.234, NAN, 3], COLUMNS[1]])
    with pytest.raises(ValueError, match=r"\['Sheet', 'Run 1'\]. Name one"):
        read(content, (3, 2))


def test_an_endless_number_is_refused(read):
    with pytest.raises(ValueError, match="line 3"):
        read(CLEAN.replace("-2.25", "1" * 20_000 + "x"))
