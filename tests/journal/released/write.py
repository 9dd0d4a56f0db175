"""The runs whose journals are kept here, as each release wrote them. Never write those again.

To add a release, run ``python write.py DIRECTORY`` with that release installed.
"""

import json
import sys
from pathlib import Path

import numpy as np

import dfo_engine

TIMES = np.arange(6.0)
LEVELS = np.array([2.31, 1.18, 0.72, 0.47, 0.39, 0.33])


def bowl(x):
    return (x[0] - 3) ** 2 + 4 * (x[1] + 1) ** 2 + np.cosh(x[0] - x[1] - 4)


def wells(x):
    return (x[0] ** 2 - 1) ** 2 + 0.3 * x[0]


def decay(x):
    return x[0] * np.exp(-x[1] * TIMES) + x[2] - LEVELS


def printed(x):
    return np.round(x[0] * np.exp(-x[1] * TIMES) + 0.3, 4) - LEVELS


def wave(x):
    return np.sin(x[0] * TIMES / 2) - np.sin(TIMES * 1.2) + LEVELS / 100


def beam(x):
    return x[0] + x[1], {"stress": 12 / (x[0] * x[1])}


def capped(x):
    return decay(x), [x[0] + x[2]]


#: The call, the objective, the start and the options of each run.
RUNS = {
    "bowl": ("minimize", bowl, [1.0, 1.0], {}),
    "bowl-unfinished": ("minimize", bowl, [1.0, 1.0], {"max_evals": 9}),
    "wells": ("minimize", wells, [1.5], {"starts": 3, "bounds": [(-2, 2)]}),
    "decay": ("least_squares", decay, [1.0, 1.0, 1.0], {"sigma": 0.02}),
    "decay-unfinished": ("least_squares", decay, [1.0, 1.0, 1.0], {"max_evals": 9}),
    "printed": ("least_squares", printed, [1.0, 1.0], {}),
    "wave": ("least_squares", wave, [0.5], {"starts": 3, "bounds": [(0, 3)]}),
    "beam": ("minimize", beam, [4.0, 3.0], {"output_bounds": {"stress": (0, 3)}}),
    "capped": ("least_squares", capped, [1.0, 1.0, 1.0], {"output_bounds": [(0, 2.2)]}),
}
#: The options of an `Optimizer` that has handed out points, and waits for their values.
WAITING = {"workers": 3}


def write(directory):
    """Write each journal that this release can, and what its runs returned."""
    results = {}
    for name, (call, fun, x0, options) in RUNS.items():
        try:
            result = getattr(dfo_engine, call)(
                fun, x0, journal=directory / f"{name}.jsonl", **options
            )
        except (AttributeError, TypeError):  # a later release's call or option
            continue
        fields = {key: result.get(key) for key in ("x", "nfev", "message", "stderr", "active")}
        results[name] = fields | {"minima": [each.x for each in result.get("minima") or ()]}
    with dfo_engine.Optimizer([1.0, 1.0], journal=directory / "waiting.jsonl", **WAITING) as run:
        run.tell(list(map(bowl, run.ask())))
        results["waiting"] = {"points": run.ask()}
    (directory / "results.json").write_text(json.dumps(results, default=np.ndarray.tolist) + "\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
