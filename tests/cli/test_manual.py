"""The manual's first page works as it is printed, and its reference has every key and flag."""

import argparse
import re
import shlex
import subprocess
import sys
import textwrap
from pathlib import Path

from dfo_engine.cli import check, parameters, run, show, study
from dfo_engine.external import compare_keys, experiment_keys, quantity

DOCS = Path(__file__).parents[2] / "docs"
BLOCK = re.compile(r"^\.\. code-block:: (\w+)\n(?: +:caption: (.*)\n)?((?:\n| +.*\n)*)", re.M)


def table_of(report):
    """Return the ends of the interval of each parameter and forecast."""
    rows = re.findall(r"^ *(\w+) .* ([\d.]+) to ([\d.]+)$", report, re.M)
    return {name: (float(low), float(high)) for name, low, high in rows}


def test_the_first_page_can_be_followed_in_an_empty_directory(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, printed = (DOCS / "program.rst").read_text("utf-8"), {}
    for language, name, code in BLOCK.findall(page):
        code = textwrap.dedent(code).strip().replace('"python3"', repr(sys.executable))
        if name:
            Path(name).write_text(f"{code}\n")
        elif language == "console" and code.startswith("$ python"):
            subprocess.run([sys.executable, code.split()[2]], check=True)
        elif language == "console":
            words = shlex.split(code)[2:]
            printed[words[0]] = cli(*words)
            assert printed[words[0]].code == 0 and "warning" not in printed[words[0]].err
    found, shown = table_of(printed["run"].out), table_of(page)
    assert list(shown) == ["full", "rate", "outlet", "late"]
    for name, (low, high) in shown.items():
        assert max(abs(found[name][0] - low), abs(found[name][1] - high)) < 0.15 * (high - low)
    assert Path("results/tank.html").is_file() and Path("results/samples.csv").is_file()


def test_the_reference_has_every_key_and_flag():
    keys = {*study._KEYS, *parameters.PARAMETER_KEYS, *experiment_keys.KEYS, *compare_keys.KEYS}
    keys |= {*compare_keys._DATA_KEYS, *quantity.OUTPUT_KEYS}
    for command in (check, run, show):
        command.add_arguments(parser := argparse.ArgumentParser(add_help=False))
        keys |= set(re.findall(r"--[\w-]+", parser.format_help()))
    page = (DOCS / "study_file.rst").read_text("utf-8")
    assert keys - set(re.findall(r"``\[*([\w-]+)", page)) == set()
