"""The library's messages in the terms of a study file, whose author calls no Python function."""

import re
from dataclasses import replace
from typing import Any

from dfo_engine.external.compare import position_text

#: Each phrase is narrow enough to pass over a path, and over a parameter that is called x or x0.
_TERMS = {
    r"x0\['([^']*)'\]": r"parameters.\1.start",
    r"(evaluation at|change around) x0": r"\1 the start",
    r"keep it in x0": "keep it in [parameters]",
    r"give x_scale": "give the parameters a scale",
    r"\bat x = \[": "at the parameters [",
    r"Stopped: x runs": "Stopped: a parameter runs",
    r"rescale x or": "rescale the parameters or",
    r"\bx is the (least violating|best feasible)": r"The point shown is the \1",
    r"\bfun(?='s| returned | now | gave | works\b)": "the program",
    r"(runs|load|inside) fun\b": r"\1 the program",
    r"(?<= )fun(?=[ ,.])": "the program's output",
    r"return NaN": "print NaN",
    r"output_bounds": "bounds on outputs",
    r"absolute_sigma=True": "absolute_sigma = true",
    r"absolute_sigma=False": "absolute_sigma = false",
    r"Pass (?=\w+ ?=)": "Set ",
    r"Leave it out with an infinite sigma, or pass": "Remove its row from the data, or set",
    r"give those an infinite sigma": "remove their rows from the data",
    r" If a datum is missing, leave it out with an infinite or masked sigma\.": "",
    r"; if it does not, give a covariance matrix as sigma": "",
}
#: From here on a message quotes the program, whose words stay as they are.
_QUOTE = re.compile(r"(?= End of (?:stderr|its output): )|$")


def reworded(message: str) -> str:
    """Return a message without the names of Python's arguments."""
    own, quoted = _QUOTE.split(message, maxsplit=1)
    for phrase, term in _TERMS.items():
        own = re.sub(phrase, term, own)
    return own + quoted


def reword(result: Any) -> None:
    """Reword, in place, every message that a result holds."""
    result.message = reworded(result.message)
    result.history.reason[:] = [each and reworded(each) for each in result.history.reason]
    if result.get("no_errors"):
        result.no_errors = reworded(result.no_errors)
    if result.get("diagnostics"):
        result.diagnostics = [_with_positions(reworded(s), result) for s in result.diagnostics]
    if (posterior := result.get("posterior")) is not None:
        result.posterior = replace(posterior, message=reworded(posterior.message))


def _with_positions(sentence: str, fit: Any) -> str:
    """Name a measurement by its position. Its index counts from 0, and skips missing values."""
    for series in fit.get("series", ()):
        name = re.escape(repr(series.name))
        for found in re.finditer(rf"residual (\d+) of {name}", sentence):
            place = f"{series.along or 'row'} = {position_text(series, int(found[1]))}"
            sentence = sentence.replace(found[0], f"{series.name} at {place}")
    return sentence
