import codecs
import errno
import json
import os
import re
import zlib
from pathlib import Path

import numpy as np
import pytest

from dfo_engine import JournalError, Optimizer, Status, load_journal, minimize

pytestmark = pytest.mark.filterwarnings("error", "ignore:.* written with other options")
# Users have journals like this one. Never write it again: add another for a new format.
FORMAT_1 = Path(__file__).with_name("format-1.jsonl").read_bytes().replace(b"\r\n", b"\n")
LINES = FORMAT_1.splitlines(keepends=True)
X0 = [1.0, 2.0]


class Bowl:
    """The objective of the kept journal."""

    names = ("rate", "size")

    def __init__(self):
        self.calls = 0

    def __repr__(self):
        return "Bowl()"

    def __call__(self, x, centre):
        self.calls += 1
        return (x[0] - centre[0]) ** 2 + 10 * (x[1] - centre[1]) ** 2


def test_the_kept_journal_opens_whole(path):
    path.write_bytes(FORMAT_1)
    result = load_journal(path)
    history = result.history
    assert (result.status, result.nfev, result.n_rounds) == (Status.MAX_EVALS, 16, 14)
    assert result.x.tolist() == [1.2500013705649922, -1.7499997356589998]
    assert result.fun == 8.687491237910102 and history.names == Bowl.names
    assert np.flatnonzero(history.outcome != "ok").tolist() == [2, 6, 13]
    np.testing.assert_equal(history.fun[[0, 2, 6, 13]], [94, np.nan, np.nan, -np.inf])
    assert history.reason[2] == "OSError: no licence for <tool> \xe9\nsecond line"


@pytest.mark.parametrize("method", ["quasi-newton", "gradient-descent"])
def test_the_kept_journal_resumes(method, path):
    path.write_bytes(FORMAT_1)
    old, fun = load_journal(path), Bowl()
    result = minimize(fun, X0, ([3, -1],), method=method, journal=path)
    np.testing.assert_array_equal(result.history.x[:16], old.history.x)
    np.testing.assert_allclose(result.x, [3, -1], atol=1e-3)
    assert result.nfev == 16 + fun.calls and path.read_bytes().startswith(FORMAT_1)


def test_the_kept_journal_still_tells_other_args(path):
    path.write_bytes(FORMAT_1)
    with pytest.raises(JournalError, match="another problem's"):
        minimize(Bowl(), X0, ([-1, 3],), journal=path)


def test_lines_are_strict_json_with_the_documented_checksum(tmp_path):
    path = tmp_path / "new" / "run.jsonl"
    with Optimizer([0.1, 1 / 3], journal=path) as run:
        run.tell([2 / 3])
        run.tell([np.inf for _ in run.ask()])
    kept = {frozenset(json.loads(line)) for line in LINES} | {frozenset({"type", "x"})}
    for number, line in enumerate(path.read_bytes().splitlines(), 1):
        fields = json.loads(line.decode("ascii"), parse_constant=pytest.fail)
        assert fields["line"] == number and any(names <= fields.keys() for names in kept)
        assert int(fields["crc"], 16) == zlib.crc32(line[: line.rindex(b', "crc"')])
    assert (load_journal(path).x.tolist(), load_journal(path).fun) == ([0.1, 1 / 3], 2 / 3)


def test_a_file_cut_at_any_byte_opens(path):
    ends = [m.end() for m in re.finditer(rb'"evaluation".*}', FORMAT_1)]
    for size in range(len(FORMAT_1) + 1):
        path.write_bytes(FORMAT_1[:size])
        assert load_journal(path).nfev == sum(end <= size for end in ends)


@pytest.mark.parametrize("zeros", [0, 70_000], ids=["cut", "zeros after a power cut"])
def test_a_file_cut_at_any_byte_resumes(zeros, path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda file: None)  # thousands would take a slow disk minutes

    def finish():
        told = 0
        with Optimizer([1.0], journal=path, max_evals=2) as run:
            while not run.done:
                told += 1
                run.tell(run.ask() ** 2)
        return told

    finish()
    whole, expected = path.read_bytes(), load_journal(path).history.x
    ends = [m.end() for m in re.finditer(rb'"evaluation".*}', whole)]
    for size in range(len(whole)):
        path.write_bytes(whole[:size] + bytes(zeros))
        assert finish() == sum(end > size for end in ends)
        result = load_journal(path)
        assert result.status is Status.MAX_EVALS and (result.history.x == expected).all()


@pytest.mark.parametrize(
    "data",
    [
        FORMAT_1.replace(b"\n", b"\r\n"),
        codecs.BOM_UTF8 + FORMAT_1,
        FORMAT_1 + b"\n\n",
        FORMAT_1[:-40] + bytes(4096),
    ],
    ids=["CRLF", "byte-order mark", "blank lines", "zeros after a power cut"],
)
def test_harmless_changes_are_tolerated(data, path):
    path.write_bytes(data)
    minimize(Bowl(), X0, ([3, -1],), journal=path, max_evals=18)
    assert load_journal(path).nfev == 18


REFUSED = {
    "digit": (FORMAT_1.replace(b"32493.9", b"32493.8"), "damaged at line 6"),
    "header": (FORMAT_1.replace(b"[1.0, 2.0]", b"[1.0, 3.0]", 1), "damaged at line 1"),
    "line lost": (b"".join(LINES[:4] + LINES[5:]), "damaged at line 5"),
    "line twice": (b"".join(LINES[:4] + LINES[3:]), "damaged at line 5"),
    "line cut": (b"".join([*LINES[:4], LINES[4][:50], *LINES[5:]]), "damaged at line 5"),
    "zeros": (FORMAT_1[:900] + bytes(512) + FORMAT_1[1412:], "damaged at line"),
    "last line": (FORMAT_1.replace(b"max_evals=16", b"max_evals=17"), "damaged at line 20"),
    "two files": (FORMAT_1 * 2, "damaged at line 21"),
    "newer": (FORMAT_1.replace(b'"version": 1', b'"version": 4'), "version 4.*Upgrade"),
    "table": (b"time,value\n1,2\n", "not a dfo_engine journal"),
    "one line": (b"notes", "not a dfo_engine journal"),
    "other JSON": (b'{"format": "other"}', "not a dfo_engine journal"),
    "binary": (bytes(range(256)), "not a dfo_engine journal"),
}


@pytest.mark.parametrize(("data", "message"), REFUSED.values(), ids=REFUSED)
def test_what_cannot_be_trusted_is_refused_untouched(data, message, path):
    path.write_bytes(data)
    fun = Bowl()
    with pytest.raises(JournalError, match=message):
        load_journal(path)
    with pytest.raises(JournalError, match=message) as caught:
        minimize(fun, X0, ([3, -1],), journal=path)
    assert path.read_bytes() == data and fun.calls == 0 and str(path) in str(caught.value)
    path.write_bytes(b"")
    Optimizer(X0, journal=path).close()  # the refusal has left no lock behind


@pytest.fixture
def node_local_locks(monkeypatch):
    """Make locks what they are between two nodes under Lustre's localflock."""
    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", lambda *_: None)


@pytest.mark.parametrize("in_between", [False, True])
def test_a_second_writer_stops_before_it_does_damage(
    in_between, path, node_local_locks, monkeypatch
):
    def step(run):
        run.tell([x @ x for x in run.ask()])

    first = Optimizer(X0, journal=path)
    step(first)
    second = Optimizer(X0, journal=path)
    if in_between:  # the second looks at the size, and then the first writes
        write = os.write

        def overtaken(file, data):
            monkeypatch.setattr(os, "write", write)
            step(first)
            return write(file, data)

        monkeypatch.setattr(os, "write", overtaken)
    else:
        step(first)
    with pytest.warns(RuntimeWarning, match="another run is writing"):
        step(second)
    assert second.result().status is Status.JOURNAL_FAILED
    while not first.done:
        step(first)
    assert load_journal(path).nfev == first.result().nfev and first.result().success


def test_a_file_system_that_cannot_sync_gets_one_warning(path, monkeypatch):
    def refuse(file):
        raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))

    monkeypatch.setattr(os, "fsync", refuse)
    with pytest.warns(RuntimeWarning, match="cannot be synced") as caught:
        result = minimize(lambda x: x @ x, X0, journal=path)
    assert len(caught) == 1 and result.success and load_journal(path).nfev == result.nfev
