"""Find the minima of the lynx and hare fit, knowing each parameter only to within two decades.

python examples/lynx_hare_minima.py                 # the report, with the list of minima
python examples/lynx_hare_minima.py waterfall.png   # and a picture
"""

import sys

from lynx_hare import residuals

from dfo_engine import least_squares
from dfo_engine.plots import plot_waterfall

BOX = {
    "a": (0.05, 5),
    "b": (0.002, 0.2),
    "c": (0.05, 5),
    "d": (0.002, 0.2),
    "H0": (1, 100),
    "L0": (1, 100),
}
POOR_GUESS = {"a": 2.0, "b": 0.1, "c": 2.0, "d": 0.1, "H0": 10.0, "L0": 10.0}

if __name__ == "__main__":
    fit = least_squares(residuals, POOR_GUESS, bounds=BOX, log=True, starts=16)
    print(fit.report())
    if len(sys.argv) > 1:
        plot_waterfall(fit).figure.savefig(sys.argv[1])
