"""Draw the README's picture: the lynx and hare fit with its band, and ten years of forecast.

python docs/figures/lynx_hare.py
"""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from matplotlib.figure import Figure

from dfo_engine import least_squares

HERE = Path(__file__).resolve()
example = SimpleNamespace(**runpy.run_path(str(HERE.parents[2] / "examples" / "lynx_hare.py")))
TIMES = np.linspace(example.YEARS[0], example.FUTURE[-1], 241)


def with_curves(parameters: dict[str, float]) -> tuple[dict, dict]:
    curves = example.simulate(np.array(list(parameters.values())), TIMES)
    return example.with_forecast(parameters)[0], dict(zip(example.SPECIES, curves.T, strict=True))


fit = least_squares(with_curves, example.START, **example.POSTERIOR)
assert fit.posterior.reliable, fit.posterior.message
figure = Figure((7, 2.6), layout="constrained")
ax, bands = figure.subplots(), fit.output_interval(0.95)
for k, (species, color) in enumerate(zip(example.SPECIES, ["#0072b2", "#d55e00"], strict=True)):
    ax.fill_between(TIMES, *bands[species].T, color=color, alpha=0.22, lw=0)
    ax.plot(TIMES, fit.outputs[species], color=color, lw=1.4, label=species)
    ax.plot(example.YEARS, example.PELTS[:, k], "o", color=color, ms=3.5)
ax.axvline(example.YEARS[-1] + 0.5, color="0.5", lw=0.8, ls=":")
ax.text(example.YEARS[-1] + 0.8, 0.97, "forecast", va="top", transform=ax.get_xaxis_transform())
ax.set(ylabel="pelts (thousands)", xlim=TIMES[[0, -1]], ylim=(0, 1.15 * bands["hare"].max()))
ax.set_title(f"The fit and its 95% bands, from {fit.nfev} runs of the model", fontsize="medium")
ax.legend(loc="upper left", ncols=2, frameon=False)
ax.spines[["top", "right"]].set_visible(False)
figure.savefig(HERE.with_suffix(".png"), dpi=110)
