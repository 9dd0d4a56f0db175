"""A fit in words and tables, as text and for a notebook."""

import html
import math
import textwrap
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from dfo_engine.fit.uncertainty import TOGETHER
from dfo_engine.results.limit_table import HEADER, LimitTable
from dfo_engine.results.listing import first_value
from dfo_engine.results.tables import aligned, html_table

# Parameters that are correlated more than this trade off against each other.
_STRONG = 0.9
# The report lists at most so many such pairs, the strongest first.
_MOST_PAIRS = 10
# A parameter is poorly determined if its error is this many times its value and its start.
_POOR = 10.0
# The error of a parameter in log is a factor from this share of it on, and from this means nothing.
_SKEWED, _BOUNDLESS = 0.25, 6.9
# The report lists at most so many forecasts.
_MOST_FORECASTS = 12
# A minimum is of like cost if its chi-square is within this, a likelihood of a thousandth.
_LIKE = 13.8
_WIDTH = 96


class Report(str):
    """Text that shows as itself at a prompt, and as tables in a notebook."""

    html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def write_report(fit: Any) -> Report:
    """Return the report of a `Fit`."""
    table = [("parameter", "start", "value", "std. error", "95% interval", "")]
    columns = (fit.history.names, fit.x0, fit.x, fit.stderr, fit.interval(), _groups_once(fit))
    for j, (name, start, value, error, ends, flag) in enumerate(zip(*columns, strict=True)):
        shown_as = _with_error(value, error)
        if fit.log[j] and (share := error / value) > _SKEWED:
            factor = f"factor {math.exp(share):.3g}" if share < _BOUNDLESS else "-"
            shown_as = f"{value:.3g}", factor
        table.append((name, f"{start:.6g}", *shown_as, _range(*ends), flag))
    tables: list[Sequence[tuple[str, ...]]] = [table]
    if forecasts := _forecasts(fit):
        tables.append([("forecast", "value", "95% interval", ""), *forecasts])
    if limits := LimitTable(c for c in fit.get("constraints", ()) if c.cells()[2]):  # no forecast
        tables.append([HEADER, *limits.cells()])
    facts = _facts(fit)

    lines = [textwrap.fill(fit.message, _WIDTH), ""]
    for rows in tables:
        lines += [aligned(rows, left=(0, -1)), ""]
    indent = max(len(title) for title, _ in facts) + 2
    for title, text in facts:
        first, rest = f"{title}:".ljust(indent), " " * indent
        lines.append(textwrap.fill(text, _WIDTH, initial_indent=first, subsequent_indent=rest))
    minima = ""
    if fit.get("minima"):
        shown = ("sum of squares", 2.0) if fit.loss == "linear" else ("cost", 1.0)
        lines += ["", "Minima:", fit.minima.text(*shown)]
        minima = html_table(fit.minima.cells(*shown))
    report = Report("\n".join(lines))
    report.html = (
        f"<p>{html.escape(fit.message)}</p>{''.join(map(html_table, tables))}"
        f"{html_table(facts, has_header=False)}{minima}"
    )
    return report


def _groups_once(fit: Any) -> list[str]:
    """Return the flags, with each undetermined group spelt out at its first member alone."""
    flags, names = list(fit.flags), fit.history.names
    for j, name in enumerate(names):
        if flags[j].startswith(TOGETHER):
            others = f", {flags[j].removeprefix(TOGETHER)}, "
            for k in range(j + 1, len(names)):
                if f", {names[k]}, " in others:
                    flags[k] = f"undetermined, see {name}"
    return flags


def _with_error(value: float, error: float) -> tuple[str, str]:
    """Write the error to two digits, or three if it is below 2, and the value to match."""
    if not 0 < error < math.inf:
        return f"{value:.6g}", "-"
    shown = 3 if f"{error:.2e}"[0] == "1" else 2
    lead = int(f"{error:.{shown - 1}e}".partition("e")[2])
    digits = shown + (math.floor(math.log10(abs(value))) - lead if value else 0)
    return _digits(value, min(max(digits, 2), 15)), _digits(error, shown)


def _range(low: float, high: float) -> str:
    """Write an interval with enough digits to show its width."""
    if not low < high:
        return "-"
    size = min(abs(low), abs(high))
    count = 3 + max(math.floor(math.log10(size / (high - low))), 0) if high - low < size else 3
    return " to ".join(_digits(end, min(count, 15)) if end else "0" for end in (low, high))


def _forecasts(fit: Any) -> list[tuple[str, ...]]:
    """Return a row for each of the first outputs, unless the table of constraints has them all."""
    values, bands = fit.get("outputs"), fit.output_interval()
    if values is None:
        return []
    if not isinstance(values, dict):
        values, bands = {"outputs": values}, {"outputs": bands}
    limited = {each.name for each in fit.constraints if np.isfinite([each.low, each.high]).any()}
    rows: list[tuple[str, float, Any]] = []
    for name, each in values.items():
        labels = [f"{name}[{j}]" for j in range(np.size(each))] if np.ndim(each) else [name]
        own = zip(labels, np.ravel(each), bands[name].reshape(-1, 2), strict=True)
        rows += [row for row in own if not {name, row[0]} & limited]
    cells = [(label, f"{y:.6g}", _range(*ends), "") for label, y, ends in rows[:_MOST_FORECASTS]]
    more = len(rows) - len(cells)
    return [*cells, *[(f"... {more} more", "", "", "")] * (more > 0)]


def _digits(value: float, count: int) -> str:
    rounded = float(f"{value:.{count}g}")
    if 10.0**count <= abs(rounded) < 1e6:
        return f"{rounded:.0f}"
    return f"{value:#.{count}g}".removesuffix(".")


def _facts(fit: Any) -> list[tuple[str, str]]:
    squares = fit.loss == "linear"
    first, last = (value * (1 + squares) for value in (first_value(fit), fit.cost))
    title = "Sum of squares" if squares else f"Cost ({fit.loss})"
    facts = [(title, f"{first:.7g} at the start, {last:.7g} at the end")]
    if math.isfinite(fit.reduced_chi_square):
        left_out = np.count_nonzero(fit.get("left_out", ()))
        counts = f"{len(fit.fun) - left_out} residuals, {fit.dof} degrees of freedom"
        counts += f"; {left_out} left out" if left_out else ""
        facts.append(("Reduced chi-square", f"{fit.reduced_chi_square:.4g} ({counts})"))
    for title, field in (("Estimated sigma", "sigma"), ("Autocorrelation", "autocorrelation")):
        if found := fit.get(field):
            each = (
                f"{value:.3g}" + f" for {name}" * bool(fit.series_rows)
                for name, value in found.items()
            )
            facts.append((title, ", ".join(each)))
    if scores := fit.get("prior_scores"):
        listed = ", ".join(f"{name} {score:+.2f}" for name, score in scores.items())
        facts.append(
            ("Priors", f"{listed} standard deviations from the median; the cost includes them")
        )
    if fit.noise is not None:
        noise = f"{fit.noise:.2g} in a residual" if fit.noise else "none seen"
        facts.append(("Simulator noise", noise))
    dwarfed = (_POOR * np.maximum(np.abs(fit.x), np.abs(fit.x0)) < fit.stderr) & (fit.x0 != 0)
    if poor := ", ".join(compress(fit.history.names, dwarfed & np.isfinite(fit.stderr))):
        facts.append(("Poorly determined", f"{poor}; bound or fix these, or add data"))
    if pairs := _strong_pairs(fit):
        facts.append(("Strong correlations", pairs))
    if fit.no_errors:
        facts.append(("No error bars", fit.no_errors))
    elif fit.active_mask.any():
        text = "the errors take each parameter at a bound as fixed there; the intervals do not"
        facts.append(("Bounds", text))
    if np.isinf(fit.stderr).any() and np.isfinite(fit.stderr[fit.stderr > 0]).any():
        facts.append(("Undetermined", "the other errors hold while these stay near their values"))
    if fit.get("active") and not fit.no_errors:
        text = "the errors take each active one as met exactly; the intervals only equalities"
        facts.append(("Constraints", text))
    posterior = fit.get("posterior")
    if posterior is not None:
        facts.append(("Posterior", f"{posterior.message} The intervals come from it."))
    if count := _comparable_minima(fit):
        whose = "the intervals cover" if posterior is None else "the posterior covers"
        facts.append(("Other minima", f"{count} of like cost; {whose} only this one"))
    facts += [("Warning", sentence) for sentence in fit.get("diagnostics", ())]
    facts.append(("Evaluations", f"{fit.nfev} in {fit.n_rounds} rounds, {fit.n_failed} failed"))
    return facts


def _comparable_minima(fit: Any) -> int:
    """Return how many other minima the data cannot rule out."""
    if not fit.get("minima") or fit.no_errors:
        return 0
    variance = np.fmax(fit.reduced_chi_square, 1.0 if fit.get("absolute_sigma") else 0.0)
    return sum(
        bool(m.feasible and 2 * (m.cost - fit.cost) <= _LIKE * variance) for m in fit.minima[1:]
    )


def _strong_pairs(fit: Any) -> str:
    names, correlation = fit.history.names, np.nan_to_num(np.triu(fit.correlation, 1))
    rows, columns = np.nonzero(np.abs(correlation) >= _STRONG)
    pairs = sorted(zip(rows, columns, strict=True), key=lambda pair: -abs(correlation[pair]))
    texts = [f"{names[j]} and {names[k]} {correlation[j, k]:+.3f}" for j, k in pairs[:_MOST_PAIRS]]
    if len(pairs) > _MOST_PAIRS:
        texts.append(f"{len(pairs) - _MOST_PAIRS} more")
    return ", ".join(texts)
