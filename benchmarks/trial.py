"""Verdicts on drawn systems, judged by exact evolution. Prints rows of docs/evidence/error-rates.md.

python -m benchmarks.trial --seeds 0:46 --output ours.jsonl
python -m benchmarks.trial --seeds 0:46 --output release.jsonl --release
python -m benchmarks.trial --read ours.jsonl --against release.jsonl
python -m benchmarks.trial --show many_body 3
"""

import argparse
import json
import sys
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context
from pathlib import Path
from statistics import fmean, geometric_mean
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import monitor_service
from sampler_adapters import Simulator
from testbed import drawn
from testbed.systems import HARD

# A worker imports this file with the release's code, which lacks what these two need.
if __name__ == "__main__":
    from benchmarks.pool import available_cores, print_row
    from tests.release.code import LATEST, ROOT, unpack_release

Row = dict[str, Any]
SETS = {
    "all": list(drawn.FAMILIES),
    "tuning": [name for name in drawn.FAMILIES if name not in drawn.HELD_OUT],
    "held_out": list(drawn.HELD_OUT),
    "easy": list(drawn.EASY),
    "hard": list(HARD),
}


def row_of(family: str, seed: int, code: Path) -> Row:
    assert Path(monitor_service.__file__).is_relative_to(code), f"a worker has the code of {monitor_service.__file__}"
    try:
        with threadpool_limits(1):
            return drawn.try_system(family, seed).row
    except Exception as error:
        # One failure must not cost the other systems' results. The summary names it, and the command then fails.
        return {"family": family, "seed": seed, "outcome": "error", "reason": repr(error)}


def run(systems: list[tuple[str, int]], code: Path, workers: int) -> Iterator[Row]:
    """Each system's row, as it finishes. A spawned worker takes this process's `sys.path`, and so imports `code`."""
    sys.path.insert(0, str(code))
    pool = ProcessPoolExecutor(workers, get_context("spawn"))
    try:
        for future in as_completed([pool.submit(row_of, *system, code) for system in systems]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def read(path: Path) -> list[Row]:
    return [json.loads(line) for line in path.read_text().splitlines()]


def print_summary(rows: list[Row]) -> None:
    print(
        f"Budgets: {drawn.LINDBLAD_TIME:,}/δ steps of the simulator, {drawn.CLASSICAL_STEPS:,} steps of classical "
        f"spins, {drawn.BATH_ROUNDS:,} bath rounds. A start is far at a trace distance over {drawn.FAR}.\n"
    )
    headings = ("Family", "Systems", "Converged", "Steady", "Trapped", "Wrong", "Undecided", "Mean s", "Most s")
    print_row(*headings)
    print_row(*["---"] * len(headings))
    judged = [row for row in rows if row["outcome"] != "error"]
    parts = {name + " (held out)" * (name in drawn.HELD_OUT): [name] for name in (*drawn.FAMILIES, *HARD)}
    for title, families in (parts | {"All held out": drawn.HELD_OUT, "All": (*drawn.FAMILIES, *HARD)}).items():
        if part := [row for row in judged if row["family"] in families]:
            reasons, outcomes = (Counter(row[key] for row in part) for key in ("reason", "outcome"))
            verdicts = [reasons[reason] for reason in ("converged", "steady", "trapped")]
            misses = [f"{outcomes[each]} ({outcomes[each] / len(part):.1%})" for each in ("wrong", "undecided")]
            seconds = [row["seconds"] for row in part]
            print_row(title, len(part), *verdicts, *misses, f"{fmean(seconds):.1f}", f"{max(seconds):.1f}")
    for outcome in ("wrong", "undecided", "error"):
        chosen = sorted((row["family"], row["seed"], row["reason"]) for row in rows if row["outcome"] == outcome)
        if chosen:
            print(f"\n{outcome.capitalize()}:", ", ".join(f"{name} {seed} ({why})" for name, seed, why in chosen))


def print_comparison(rows: list[Row], others: list[Row]) -> None:
    """The error rates and the costs of two trials, on the systems that both have judged."""
    by_system = {(row["family"], row["seed"]): row for row in others if row["outcome"] != "error"}
    judged = (row for row in rows if row["outcome"] != "error")
    pairs = [(row, other) for row in judged if (other := by_system.get((row["family"], row["seed"])))]
    print(f"\nOf {len(pairs):,} systems in both trials:")
    for outcome in ("wrong", "undecided"):
        ours, theirs = (sum(pair[side]["outcome"] == outcome for pair in pairs) for side in (0, 1))
        print(f"- {outcome}: {ours} here, and {theirs} in the other")
    for family in drawn.EASY:
        if steps := [(row["steps"], other["steps"]) for row, other in pairs if row["family"] == family]:
            ours, theirs = np.sum(steps, axis=0)
            typical = geometric_mean(here / there for here, there in steps)
            print(f"- {family}: {ours / theirs:.2f} times the other's steps in all, {typical:.2f} as a geometric mean")


def show(family: str, seed: int) -> None:
    sampler, starts, status, row = drawn.try_system(family, seed)
    print(sampler.description)
    print(
        "H =",
        " ".join(
            f"{term.coefficient:+.3g} {term.string(sampler.hamiltonian.width)}" for term in sampler.hamiltonian.terms
        ),
    )
    if isinstance(sampler, Simulator):
        system = sampler.lindbladian.system
        strengths = zip(system.labels, np.abs(system.couplings).max(axis=(1, 2)), strict=True)
        print("Couplings:", ", ".join(f"{strength:.3g} {label}" for label, strength in strengths))
    print(f"\n{status}\n")
    exact = drawn.exact_step(sampler)
    states = [exact.state(start) for start in starts]
    limits = [exact.settled(state) for state in states]
    number = "one stationary state" if exact.has_one_stationary_state else "several stationary states"
    print(f"The step has {number}. The Gibbs energy is {exact.energy(exact.gibbs):.4g}.")
    print("Each start's exact distance from the Gibbs state, its distance from its own limit, and its energy:")

    def print_states(title: object, reached: list[np.ndarray]) -> None:
        cells = (
            f"{exact.distance(state, exact.gibbs):.3f}  {exact.distance(state, limit):.3f}  {exact.energy(state):8.4g}"
            for state, limit in zip(reached, limits, strict=True)
        )
        print_row(f"{title:>10}", *cells)

    print_row(f"{'Depth':>10}", *(f"{start.name:22}" for start in starts))
    depths = [0, *(rung.depth for rung in status.rungs)]
    for depth in (*depths, 2 * depths[-1]):
        print_states(depth, [exact.evolve(state, depth) for state in states])
    print_states("Limit", limits)
    print(json.dumps(row))


def seed_range(text: str) -> range:
    first, end = text.split(":")
    return range(int(first), int(end))


def main() -> None:
    names = [*drawn.FAMILIES, *HARD]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add(
        "--families",
        nargs="+",
        default=["all"],
        choices=[*SETS, *names],
        metavar="NAME",
        help=", ".join([*SETS, *names]),
    )
    add("--seeds", type=seed_range, default="0:5", metavar="FIRST:END", help="END is left out (default: 0:5)")
    add("--output", type=Path, help="write a line of JSON for each system to this file")
    add("--workers", type=int, default=available_cores())
    add("--release", nargs="?", const="", metavar="FOLDER", help="run the release's code, from git or from a folder")
    add("--read", type=Path, metavar="FILE", help="summarise an earlier output, and run nothing")
    add("--against", type=Path, metavar="FILE", help="compare with an earlier output, such as the release's")
    add("--show", nargs=2, metavar=("FAMILY", "SEED"), help="print one system, its status and its exact distances")
    flags = parser.parse_args()
    if flags.show:
        family, seed = flags.show
        if family not in names or not seed.isdecimal() or flags.release is not None:
            parser.error(f"--show takes no --release, and needs a seed from 0 and one of {', '.join(names)}")
        with threadpool_limits(1):
            show(family, int(seed))
        return
    others = flags.against and read(flags.against)
    rows = read(flags.read) if flags.read else []
    if not flags.read:
        families = dict.fromkeys(family for name in flags.families for family in SETS.get(name, [name]))
        systems = [(family, seed) for seed in flags.seeds for family in families]
        with TemporaryDirectory() as folder, (flags.output or Path(folder, "rows")).open("w") as output:
            code = ROOT if flags.release is None else Path(flags.release or folder)
            if flags.release == "":
                unpack_release(LATEST, code, "examples")
            for row in run(systems, code.resolve(), flags.workers):
                print(json.dumps(row), file=output, flush=True)
                rows.append(row)
    print_summary(rows)
    if others:
        print_comparison(rows, others)
    sys.exit(any(row["outcome"] == "error" for row in rows))


if __name__ == "__main__":
    main()
