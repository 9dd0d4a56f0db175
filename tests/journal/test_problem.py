import dataclasses
import functools
import re
import sys

import numpy as np
import pandas as pd
import pytest

from dfo_engine import CommandObjective, JournalError, Optimizer, minimize

pytestmark = pytest.mark.filterwarnings("error")
DATA = np.linspace(0, 1, 1000)


@dataclasses.dataclass
class Settings:
    rate: float


def misfit(x, *args, data=None):
    return x @ x


@pytest.fixture
def run(path):
    """Give a function that adds one evaluation to the journal."""
    budgets = iter(range(1, 99))
    return lambda fun, *args, x0=(1.0, 2.0): minimize(
        fun, x0, args, journal=path, max_evals=next(budgets)
    )


@pytest.mark.parametrize("x0", [(1.0, 2.5), (1.0, 2.0, 3.0)])
def test_another_start_is_refused(x0, run, path):
    run(misfit)
    before = path.read_bytes()
    with pytest.raises(JournalError, match=r"another problem's: it has x0=\[1.0, 2.0\]"):
        run(misfit, x0=x0)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("old", "new", "name"),
    [
        (3, 4, "args[1]"),
        (1e-20, -1e-20, "args[1]"),
        (DATA, DATA[::-1], "args[1]"),
        (DATA, np.where(DATA == 1, 1.000001, DATA), "args[1]"),
        ([1, 2], [1, 2, 0], "args[1]"),
        ([np.nan, 1.0], [1.0, np.nan], "args[1]"),
        ({"big": 1e12, "k": 1e-3}, {"big": 1e12, "k": 2e-3}, "args[1]['k']"),
        (["label", DATA], ["label", 2 * DATA], "args[1][1]"),
        (Settings(1.0), Settings(2.0), "args[1].rate"),
        (*(pd.DataFrame({"site": ["a"], "y": [y]}) for y in (1, 2)), "args[1]['y']"),
    ],
)
def test_other_numbers_in_args_are_refused(old, new, name, run, path):
    run(misfit, 0, old)
    before = path.read_bytes()
    with pytest.raises(JournalError, match=re.escape(f"{name} held other numbers")):
        run(misfit, 0, new)
    assert path.read_bytes() == before
    with pytest.warns(RuntimeWarning, match="objective misfit, not <lambda>"):  # the remedy
        assert run(lambda x: misfit(x, 0, new)).nfev == 3


def test_the_same_numbers_in_another_form_or_rounding_resume(run):
    loop = []
    loop.append({"self": loop})
    run(misfit, 3, DATA, {"a": 1, "b": 2}, object(), loop)
    assert run(misfit, 3.0, list(DATA * (1 + 1e-15)), {"b": 2, "a": 1}, object(), loop).nfev == 2


def test_an_objective_may_write_to_its_args(run):
    def counting(x, count):
        count += 1
        return x @ x

    count = np.zeros(1)
    assert [run(counting, count).nfev for _ in range(3)] == [1, 2, 3] and count == 3


def closure(centre):
    return lambda x: (x - centre) @ (x - centre)


class Model:
    def __init__(self, data):
        self.data = data

    def __call__(self, x):
        return x @ x


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (misfit, np.linalg.norm, "for the objective misfit, not"),
        (lambda x: x @ x + 1, lambda x: x @ x - 1, "change to the code of fun"),
        (lambda x: x @ x + 1.5, lambda x: x @ x + 2.5, "change to the code of fun"),
        (closure(1.0), closure(3.0), "centre held other numbers"),
    ],
)
def test_an_objective_that_gives_other_values_is_refused(old, new, message, run, path):
    run(old)
    before = path.read_bytes()
    with pytest.raises(JournalError, match=f"{message}.*another problem's: at its best point"):
        run(new)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (misfit, lambda x: x @ x, "for the objective misfit, not"),
        (Model(DATA), Model(-DATA), "data held other numbers"),
        (*(functools.partial(misfit, data=d) for d in (DATA, -DATA)), "data] held other numbers"),
    ],
)
def test_an_objective_that_gives_the_same_values_resumes_with_one_note(old, new, message, run):
    first = run(old)
    with pytest.warns(RuntimeWarning, match=message):
        second = run(new)
    assert second.nfev == 2 and second.history.fun[0] == first.fun
    assert run(new).nfev == 3


def test_other_text_in_args_gets_a_warning(run):
    run(misfit, "2020.csv")
    with pytest.warns(RuntimeWarning, match="text in args"):
        run(misfit, "2021.csv")


def test_a_function_defined_again_resumes_silently(run):
    run(lambda x: x @ x)
    assert run(lambda x: x @ x).nfev == 2


def test_a_journal_passes_between_minimize_and_an_optimizer(run, path):
    run(misfit, DATA)
    with Optimizer([1.0, 2.0], journal=path) as by_hand:
        by_hand.tell([misfit(x) for x in by_hand.ask()])
    assert run(misfit, DATA).nfev == by_hand.result().nfev > 1


def test_an_edited_command_and_other_names_are_refused(run):
    def command(power, names="ab"):
        code = f"print({{{names[0]}}} ** {power} + {{{names[1]}}})"
        return CommandObjective([sys.executable, "-S", "-c", code], names=list(names))

    run(command(2), x0=(2.0, 2.0))
    with pytest.raises(JournalError, match=r"change to the command.*gave 6\.0 and now gives 18"):
        run(command(4), x0=(2.0, 2.0))
    with pytest.raises(JournalError, match="names="):
        run(command(2, "ba"), x0=(2.0, 2.0))
