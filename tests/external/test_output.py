import codecs
import math
import re

import pytest

from dfo_engine.external import windows
from dfo_engine.external.output import read_value


@pytest.fixture
def read(tmp_path):
    def read(content, pattern=None):
        path = tmp_path / "output"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_value(path, pattern and re.compile(pattern, re.MULTILINE))

    return read


@pytest.mark.parametrize("pattern", [None, "misfit", r"misfit =\s*(\S+)"])
@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1.5D+03", 1500),
        ("-1.5d-3", -0.0015),
        ("0.15Q+01", 1.5),
        ("0.25-100", 0.25e-100),
        ("0.25+100", 0.25e100),
        ("+.5", 0.5),
        ("5.", 5),
        ("7", 7),
        ("\u22122.5e\u221201", -0.25),
        ("\x1b[1;32m1.5\x1b[0m", 1.5),
        ("-Infinity", -math.inf),
        ("0.30000000000000004", 0.1 + 0.2),
    ],
)
def test_spellings_of_numbers(read, pattern, text, value):
    assert read(f"step 1\n{'misfit = ' if pattern else ' '}{text}\n\n", pattern) == value


@pytest.mark.parametrize("text", ["NaN", "-nan", "-nan(ind)"])
def test_nan_is_a_value(read, text):
    assert math.isnan(read(f"misfit = 3\nmisfit = {text}\n", "misfit"))


@pytest.mark.parametrize("pattern", [None, "misfit", r"misfit = (\S+)", r"misfit = ([-\d.]+)"])
@pytest.mark.parametrize(
    "text",
    [
        *("1,5", "1,234.5", "1.234,5", "1 234.5", "1\u00a0234", "1'234.5", "1_000", "1.2.3"),
        *("1.5E", "1.5E+", "1.5E 03", "1.5 E+03", "1.5 x 10^3", "1.5*10^3", "1/3", "12:30"),
        *("1.#INF", "-1.#IND", "********", "15%", "1.5k", "0x1p3", "2026-01-02", "1.5+2j"),
        *("\u20131.5", "(1.5,2.5)", "information"),
    ],
)
def test_what_is_not_plainly_a_number_is_refused_although_an_earlier_line_has_one(
    read, pattern, text
):
    label = "misfit = " if pattern else ""
    with pytest.raises(ValueError, match=r"number|earlier line"):
        read(f"{label}9.0\n{label}{text}\n", pattern)


@pytest.mark.parametrize("line", ["elapsed: 3.2", "1.5 2.5", "done"])
def test_without_a_pattern_the_last_line_must_be_the_value_alone(read, line):
    with pytest.raises(ValueError, match="give a pattern"):
        read(f"1.5\n{line}\n")


def test_a_decimal_comma_is_explained(read):
    with pytest.raises(ValueError, match=r"'1,5'.*decimal point"):
        read("1,5\n")


@pytest.mark.parametrize(
    ("text", "pattern", "value"),
    [
        ("f = 3\nf = 2\ntime = 9", "^f", 2),
        ('{"loss": 1.5e-3, "epochs": 9}', '"loss"', 0.0015),
        ("<drag>0.25</drag>", "<drag>", 0.25),
        ("The energy is -1.5.", "energy is", -1.5),
        ("drag = 0.25 N +/- 0.01", "drag", 0.25),
        ("TOTAL\n  4.5\n7", r"TOTAL\s+(\S+)", 4.5),
        ("step,f,t\n3,1.5,20\n", r"^\d+,([^,]+),", 1.5),
        ("1.5\n2.5\n", r"\A(\S+)", 1.5),
        ("misfit = 1.5D+03", r"misfit = ([\d.]+)", 1500),
        ("cost = 2 EUR\ncost = 3 USD", r"cost = (\S+) EUR", 2),
        ("misfit = 2\nmisfit_old = 3", r"misfit\s*=\s*(\S+)", 2),
    ],
)
def test_the_last_match_marks_the_value(read, text, pattern, value):
    assert read(text, pattern) == value


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        ("f = -1.5", r"(\d+\.\d+)"),
        ("f = 1.5e-03", r"(\d+)$"),
        ("f = 1,5", r"(\d+)$"),
        ("step 3, f = 1,5", r"step \d, f = (\d+)"),
        ("f 3 1.5", "f"),
        ("misfit2 = 7", "misfit"),
        ("misfit 2: 7", "misfit"),
        ("f =\n12 warnings", "f ="),
        ("step 1 f = 2.5\nstep 2 f = NaN", r"step \d+ f = ([\d.]+)"),
        ("f = 2.5\nf = -1.5", r"f = ([\d.]+)"),
        ("f = 2.5\nf =\n", r"f = (\S+)"),
        (b"f = \x961.5", r"([\d.]+)"),
        (b"f = 1.\xff5", "f"),
    ],
)
def test_a_careless_pattern_does_not_yield_a_wrong_number(read, text, pattern):
    with pytest.raises(ValueError, match="pattern"):
        read(text, pattern)


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_encodings_and_line_ends(read, mark, line_end, encoding):
    assert read(f"{mark}1.5{line_end}".encode(encoding)) == 1.5
    log = f"{mark}f = 2.5{line_end}20 \u00b0C{line_end}"
    assert read(log.encode(encoding), r"^f = (\S+)$") == 2.5


@pytest.mark.parametrize(
    "content",
    [
        b"20 \xb0C\x00\xff\n1.5\n",
        codecs.BOM_UTF16_LE + b" noise\n1.5\n",
        codecs.BOM_UTF16_LE + b"\x00\x81 some noise\n1.5\n",
        b"1.5\r\n\x1a",
        b"1.5\x00\x00\x00\x00",
        b"1.5\n\xff\xfe\n",
        "1.5\n".encode("utf-32"),
    ],
)
def test_stray_bytes_around_the_value_do_no_harm(read, content):
    assert read(content) == 1.5


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_long_log_is_searched_to_its_start(read, encoding):
    log = ("misfit = 2.5\n" + "residual 0.125\n" * 150_000 + "7.5\n").encode(encoding)
    assert read(log) == 7.5
    assert read(log, "misfit") == 2.5


def test_missing_values_are_described(read):
    with pytest.raises(ValueError, match="empty"):
        read("\n \n")
    with pytest.raises(ValueError, match=r"nothing matches.*'diverged'"):
        read("diverged\n", "misfit")


@pytest.fixture
def small_windows(monkeypatch):
    monkeypatch.setattr(windows, "_WINDOW_BYTES", (400, 1000))
    monkeypatch.setattr(windows, "_OVERLAP_BYTES", 400)
    monkeypatch.setattr(windows, "_MARGIN", 40)


@pytest.mark.parametrize("filler", ["step\n", "step "])
def test_a_match_is_whole_wherever_the_windows_cut(read, small_windows, filler):
    for count in range(60, 400, 3):
        text = f"misfit = 1\n{filler * 250}misfit = 1234.5\n{filler * count}"
        assert read(text, "misfit") == read(text, r"misfit = (\S+)") == 1234.5


def test_windows_far_apart_keep_the_meaning_of_a_pattern(read, small_windows):
    gap = "7\n" * 2000
    assert read(f"1.5\n{gap}", r"\A(\S+)") == 1.5
    assert read("1.5" + "\n" * 4000) == 1.5
    with pytest.raises(ValueError, match="earlier line"):
        read(f"f = 2.5\n{gap}f = NaN\n{gap}", r"f = ([\d.]+)")


@pytest.mark.parametrize("pattern", [None, "f =", r"f = (\S+)", r"(\d+\.?\d*) m"])
def test_twenty_thousand_digits_and_a_letter_are_refused(read, pattern):
    with pytest.raises(ValueError, match=r"number|nothing matches"):
        read("f = " * bool(pattern) + "1" * 20_000 + "x\n", pattern)
