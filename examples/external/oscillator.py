"""A stand-in for a simulator: it reads an input file and prints a log in Fortran's style.

It integrates m x'' + c x' + k x = 0 and compares x with measurements. Those in measurements.csv
are synthetic: k = 40, c = 1.6 and x(0) = 0.1, rounded to a millimetre.
"""

import csv
import sys

STEPS_BETWEEN_MEASUREMENTS = 200


def read_case(path):
    with open(path, encoding="utf-8") as file:
        pairs = [line.split("=") for line in file if "=" in line and not line.startswith("#")]
    return {key.strip(): value.strip() for key, value in pairs}


def simulate(mass, stiffness, damping, displacement, times):
    """Yield the displacement at each time, by the midpoint rule."""
    now, x, v = 0.0, displacement, 0.0
    for time in times:
        h = (time - now) / STEPS_BETWEEN_MEASUREMENTS
        for _ in range(STEPS_BETWEEN_MEASUREMENTS):
            x_half = x + h / 2 * v
            v_half = v - h / 2 * (stiffness * x + damping * v) / mass
            x += h * v_half
            v -= h * (stiffness * x_half + damping * v_half) / mass
        now = time
        yield x


def main(path):
    case = read_case(path)
    with open(case.pop("measurements"), encoding="utf-8", newline="") as file:
        measured = {float(row["time"]): float(row["displacement"]) for row in csv.DictReader(file)}
    simulated = simulate(**{key: float(value) for key, value in case.items()}, times=measured)
    squares = [(x - y) ** 2 for x, y in zip(simulated, measured.values(), strict=True)]
    misfit = sum(squares)
    print(" OSCILLATOR 1.0")
    print(f" MEASUREMENTS = {len(measured)}")
    print(" SQUARED MISFIT = ", f"{misfit:.16E}".replace("E", "D"))
    print(" NORMAL TERMINATION")


if __name__ == "__main__":
    main(sys.argv[1])
