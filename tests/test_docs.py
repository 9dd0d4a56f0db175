"""The examples in the README, the manual and the docstrings run as they are printed."""

import doctest
import importlib
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import dfo_engine

ROOT = Path(__file__).parents[1]
PACKAGE = Path(dfo_engine.__file__).parent
BLOCK = re.compile(
    r"^(?P<skipped> *\.\. not-run\b.*\n\s*?)?"
    r"^(?P<indent> *)\.\. code(?:-block)?:: python\n"
    r"(?P<options>(?: +:.*\n)*)"
    r"(?P<code>(?:\n|(?P=indent) +.*\n)*)",
    re.MULTILINE,
)


def script_of(page):
    """Join the Python blocks of a page, each at the line where it stands there."""
    script = ""
    for block in BLOCK.finditer(page + "\n"):
        if not block["skipped"]:
            gap = page.count("\n", 0, block.start("code")) - script.count("\n")
            script += "\n" * gap + textwrap.dedent(block["code"])
    return script


def modules_of(package):
    for path in sorted(package.rglob("*.py")):
        parts = path.relative_to(package.parent).with_suffix("").parts
        yield ".".join(parts).removesuffix(".__init__"), path.read_text("utf-8")


PAGES = [ROOT / "README.rst", *sorted((ROOT / "docs").glob("*.rst"))]
SCRIPTS = {page.name: script_of(page.read_text("utf-8")) for page in PAGES}
SOURCES = dict(modules_of(PACKAGE))


def test_blocks_are_found_at_their_lines_unless_marked():
    page = textwrap.dedent("""\
        .. code-block:: python
            :caption: First

            a = 1

        .. not-run
        .. code-block:: python

            b = 2

        .. not-run

        .. code-block:: python

            c = 3

        * An item.

          .. code-block:: python

              if a:
                  d = 4

          More of the item.""")
    lines = enumerate(script_of(page).splitlines(), start=1)
    assert {at: line for at, line in lines if line} == {4: "a = 1", 21: "if a:", 22: "    d = 4"}


@pytest.mark.parametrize("page", [name for name, script in SCRIPTS.items() if script])
def test_page_runs_in_an_empty_directory(page, tmp_path):
    script, empty = tmp_path / page, tmp_path / "empty"
    script.write_text(SCRIPTS[page], "utf-8")
    empty.mkdir()
    done = subprocess.run(
        [sys.executable, script], cwd=empty, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("module", [name for name, source in SOURCES.items() if ">>>" in source])
def test_docstring_examples_print_what_they_show(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(importlib.import_module(module), verbose=False)
    assert attempted and not failed


def test_api_page_has_every_public_name():
    page = (ROOT / "docs" / "api.rst").read_text("utf-8")
    documented = set(re.findall(r"^\.\. (?:auto\w+|data):: (?:[\w.]+\.)?(\w+)", page, re.MULTILINE))
    modules = [importlib.import_module(name) for name in SOURCES if "__all__" in SOURCES[name]]
    assert {name for module in modules for name in module.__all__} - documented == set()
