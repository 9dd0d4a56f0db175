"""A stand-in for a groundwater simulator: the drawdown around a pumped well in a leaky aquifer.

It reads a case file, and writes ``drawdown.csv`` in long form, with hours since pumping began, and
``summary.json``. The model is Hantush and Jacob's. It knows nothing of dates or of the fit.
"""

import configparser
import json
import math
import sys

WELLS = {"B1": 25.0, "B2": 80.0}  # metres from the pump
WETLAND, HORIZON = 400.0, 30.0  # metres, and days of pumping

case = configparser.ConfigParser()
case.read(sys.argv[1])
transmissivity, storativity, resistance, rate = (
    case.getfloat("case", key) for key in ("transmissivity", "storativity", "resistance", "rate")
)


def drawdown(distance, days, steps=200):
    """Integrate the well function over the logarithm of its argument, by the midpoint rule."""
    start = math.log(distance**2 * storativity / (4 * transmissivity * days))
    leakage = distance**2 / (4 * transmissivity * resistance)
    width = max(math.log(40) - start, 0) / steps
    nodes = (math.exp(start + (k + 0.5) * width) for k in range(steps))
    well_function = width * sum(math.exp(-u - leakage / u) for u in nodes)
    return rate / (4 * math.pi * transmissivity) * well_function


with open("drawdown.csv", "w") as table:
    print("hours,well,drawdown", file=table)
    for hours in (0.25 * 1.1**k for k in range(62)):
        for well, distance in WELLS.items():
            print(f"{hours:.6f},{well},{drawdown(distance, hours / 24):.7f}", file=table)
with open("summary.json", "w") as summary:
    json.dump({"wetland": {"drawdown": drawdown(WETLAND, HORIZON)}}, summary)
