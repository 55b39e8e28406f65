"""How a sweep scales: with a second worker, and with the number of points.

Prints rows of docs/evidence/benchmarks.md. `python -m benchmarks.sweeps small` only shows that it runs.
"""

import sys
import time
from tempfile import TemporaryDirectory

from benchmarks.pool import print_row
from benchmarks.timing import print_machine
from sampler_adapters import Simulator, sweep
from sampler_adapters.physics import mixed_field_ising

# A tolerance that the budget cannot reach, so that every point spends all of it.
EQUAL = {"goal": "temperature", "temperature_tolerance": 0.002}
# One checkpoint's worth of shots, so that a point is all overhead: its monitor, its messages and its file.
EMPTY = {"kind": "ensemble", "base_depth": 1, "max_shots": 10}


def chain(repeat):
    return Simulator(mixed_field_ising(4), beta=1, sigma_e=0.5)


def spin(repeat):
    return Simulator({"Z": 1}, beta=1)


def timed(make, points, jobs, settings):
    """The seconds until each point has ended, and until the sweep has returned. Each is saved in a folder."""
    ends, began = [], time.perf_counter()

    def note(_):
        ends.append(time.perf_counter() - began)

    with TemporaryDirectory() as folder:
        found = sweep(make, {"repeat": range(points)}, seed=1, jobs=jobs, folder=folder, progress=note, **settings)
        whole = time.perf_counter() - began
    assert {row["reason"] for row in found.rows} == {"budget_exhausted"}, found
    return ends, whole


def overhead(points):
    """A worker's milliseconds a point, and the seconds to the first. The first tenth, with the start, is left out."""
    (ends, whole), skipped = timed(spin, points, 2, EMPTY), points // 10
    return 2000 * (whole - ends[skipped]) / (points - skipped - 1), ends[0]


def main(is_small):
    print_machine("loky")
    points, steps, few, many = (2, 10**6, 5, 20) if is_small else (8, 25 * 10**6, 100, 1000)
    # Compiles the simulator's loop, if no cache holds it.
    timed(chain, 1, 1, EQUAL | {"max_steps": 10**5})
    one, two = (timed(chain, points, jobs, EQUAL | {"max_steps": steps})[1] for jobs in (1, 2))
    print_row(
        f"{points} equal points, on two workers beside one", f"{two:.1f} s", f"{one:.1f} s", f"{two / one:.2f}", 0.6
    )
    (at_few, start), (at_many, _) = overhead(few), overhead(many)
    measure = f"Overhead a point, at {many:,} points beside {few:,}"
    print_row(measure, f"{at_many:.0f} ms", f"{at_few:.0f} ms", f"{at_many / at_few:.2f}", 1)
    print(f"A worker's start and its first point take {start:.1f} s.")


if __name__ == "__main__":
    main(sys.argv[1:] == ["small"])
