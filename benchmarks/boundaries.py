"""False stops of the goals, on records that lie exactly on a tolerance. Prints rows of docs/evidence/error-rates.md.

Every rung is on the boundary at once, which is the worst case. The last column is a control: the same record with no
offset, and the median share of it that was needed to stop. Arguments give the runs, and words that choose rows.
"""

import sys
from collections.abc import Callable

import numpy as np

from benchmarks.pool import print_row, trials
from monitor_service import ChainRule, EnsembleRule, EventBatch, GroupBatch, RunConfig, Status
from testbed.held import SETTINGS, flowing_shots, thermal_events, thermal_shots

Trial = Callable[[float, np.random.Generator], Status]
RUNS, CONTROLS = 1000, 40
DEPTH, GROUPS, TAU = 16, 400, 0.1


def judge(by_start: dict[str, GroupBatch], **settings: object) -> Status:
    """The starts take turns, 10 groups at a time."""
    rule = EnsembleRule(RunConfig(base_depth=DEPTH, **{"starts": list(by_start)} | settings))
    turns = range(0, min(map(len, by_start.values())), 10)
    named = [groups.replace(start=name) for name, groups in by_start.items()]
    return rule.push(GroupBatch.join([groups[first : first + 10] for first in turns for groups in named]))


def temperature(side: int) -> Trial:
    def run(offset: float, rng: np.random.Generator) -> Status:
        groups = thermal_shots(GROUPS, DEPTH, 1 + TAU * side * offset, rng, tries=25)
        return judge({"only": groups}, **SETTINGS, goal="temperature", temperature_tolerance=TAU)

    return run


def chain(offset: float, rng: np.random.Generator) -> Status:
    omega, is_taken = thermal_events(100_000, 1 - TAU * offset, rng)
    config = RunConfig(**SETTINGS, goal="temperature", temperature_tolerance=TAU, check_growth=0.05)
    return ChainRule(config).push(EventBatch(omega[is_taken]))


def apart_by(draw: Callable[[np.random.Generator], np.ndarray], column: str = "energy") -> Trial:
    """Values about means that are the limit apart, where `draw` gives their deviations. The scale is 10."""

    def run(offset: float, rng: np.random.Generator) -> Status:
        groups = {}
        for name, first, mean in (("hot", -5.0, -5 + 0.5 * offset), ("cold", 5.0, -5.0)):
            made = flowing_shots(GROUPS, np.concatenate([[first], np.zeros(DEPTH - 1)]), 0.01, rng)
            # The hot start's rare values lie above its mean, so a record that lacks them shows too small a gap.
            values = mean + draw(rng) * (1 if name == "hot" else -1)
            groups[name] = made.replace(**{column: values if column == "energy" else {"o": values}})
        return judge(groups, goal="steady", starts="hot=0,cold=-10", observables=[("o", 10)] * (column != "energy"))

    return run


def two_levels(column: str) -> Trial:
    """The upper level is the whole scale away, and the hot start is in it just often enough to be on the boundary."""

    def run(offset: float, rng: np.random.Generator) -> Status:
        groups = {}
        for name, first, chance in (("hot", -5.0, 0.05 * offset), ("cold", 5.0, 0.0)):
            made = flowing_shots(GROUPS, np.concatenate([[first], np.zeros(DEPTH - 1)]), 0.01, rng)
            values = -10 + 10.0 * (rng.random(GROUPS) < chance)
            groups[name] = made.replace(**{column: values if column == "energy" else {"o": values}})
        return judge(groups, goal="steady", starts="hot=0,cold=-10", observables=[("o", 10)] * (column != "energy"))

    return run


def ledger(offset: float, rng: np.random.Generator) -> Status:
    """The gap is the limit at every depth from the second step on."""
    groups = {}
    for name, first in (("hot", -5 + 0.5 * offset), ("cold", 5.0)):
        groups[name] = flowing_shots(GROUPS, np.concatenate([[first], np.zeros(DEPTH - 1)]), 0.3, rng)
    return judge(groups, goal="steady", starts="hot=0,cold=-10", beta=1, sigma_e=0)


def current(offset: float, rng: np.random.Generator) -> Status:
    """The spread is 10, and the gap is the limit in every later step."""
    groups = {}
    for name, first, later in (("hot", -5.0, -0.5 * offset), ("cold", 5.0, 0.0)):
        groups[name] = flowing_shots(GROUPS, np.concatenate([[first], np.full(DEPTH - 1, later)]), 1.0, rng)
    return judge(groups, goal="steady")


def judge_pairs(members: list[GroupBatch]) -> Status:
    rule = EnsembleRule(RunConfig(base_depth=DEPTH // 2, goal="steady", starts="hot=0,cold=-10"))
    return rule.push(GroupBatch.paired(members))


def on_schedules(shared: np.ndarray, start: str, later: np.ndarray, rng: np.random.Generator) -> GroupBatch:
    """Groups of 100 shots on the last rounds of some schedules, whose noise by schedule and round is `shared`."""
    currents = np.concatenate([[-5.0 if start == "hot" else 5.0], later])
    made = flowing_shots(GROUPS, currents, 0.5, rng)
    omega = made.omega + shared[:, -len(currents) :].ravel()
    return made.replace(omega=omega, weight=np.full(len(omega), 100), shots=100, start=start)


def paired_energies(gaps: Callable[[float, np.random.Generator], np.ndarray]) -> Trial:
    """`gaps` draws each pair's gap about a mean. A schedule moves both starts by four times the limit."""

    def run(offset: float, rng: np.random.Generator) -> Status:
        cold, quiet = rng.normal(-5, 2, GROUPS), np.zeros((GROUPS, DEPTH))
        energies = {"hot": cold + gaps(0.5 * offset, rng), "cold": cold}
        return judge_pairs([on_schedules(quiet, s, quiet[0, 1:], rng).replace(energy=e) for s, e in energies.items()])

    return run


def paired_currents(offset: float, rng: np.random.Generator) -> Status:
    shared, later = rng.normal(0, 3, (GROUPS, DEPTH)), np.full(DEPTH - 1, -0.5 * offset)
    members = (("hot", later), ("cold", 0 * later))
    return judge_pairs([on_schedules(shared, s, each[: depth - 1], rng) for depth in (16, 8) for s, each in members])


def paired_depths(offset: float, rng: np.random.Generator) -> Status:
    """The starts agree, and their current changes by the limit from each rung to the next."""
    shared, later = rng.normal(0, 3, (GROUPS, DEPTH)), 0.5 * offset * (np.ceil(np.log2(np.arange(2, DEPTH + 1))) % 2)
    return judge_pairs([on_schedules(shared, s, later[: depth - 1], rng) for depth in (16, 8) for s in ("hot", "cold")])


ROWS = {
    "Temperature at β(1 − τ), one start": temperature(-1),
    "Temperature at β(1 + τ), one start": temperature(1),
    "Temperature at β(1 − τ), a chain": chain,
    "Measured energies, m times the range apart": apart_by(lambda rng: rng.normal(0, 0.6, GROUPS)),
    "Measured energies, skewed (log-normal, σ = 1)": apart_by(
        lambda rng: 0.3 * (rng.lognormal(0, 1, GROUPS) - np.exp(0.5))
    ),
    "Measured energies, heavy-tailed (Student's, 3 degrees)": apart_by(lambda rng: 0.35 * rng.standard_t(3, GROUPS)),
    "Measured energies of two levels": two_levels("energy"),
    "Measured observable, m times its span apart": apart_by(lambda rng: rng.normal(0, 0.6, GROUPS), "observables"),
    "Measured observable of two values": two_levels("observables"),
    "Ledgers, m times the range apart": ledger,
    "Currents, m times the spread apart": current,
    "Pairs: energies, m times the range apart": paired_energies(lambda mean, rng: rng.normal(mean, 0.6, GROUPS)),
    "Pairs: one schedule in 20 keeps the whole gap": paired_energies(
        lambda mean, rng: 10.0 * (rng.random(GROUPS) < mean / 10)
    ),
    "Pairs: currents, m times the spread apart": paired_currents,
    "Pairs: a current that changes by the limit with each doubling": paired_depths,
}


def trial(name: str, offset: float, seed: int) -> tuple[bool, int]:
    """Whether it met its goal, and its events by then."""
    status = ROWS[name](offset, np.random.default_rng([seed, int(offset)]))
    return status.met_goal, status.checkpoint.events if status.checkpoint else sum(rung.events for rung in status.rungs)


if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else RUNS
    for name in (name for name in ROWS if all(word in name for word in sys.argv[2:])):
        stops, lengths = zip(*trials(trial, [(name, 1.0, seed) for seed in range(runs)]), strict=True)
        inside, needs = zip(*trials(trial, [(name, 0.0, seed) for seed in range(CONTROLS)]), strict=True)
        share = np.median(needs) / max(lengths)
        print_row(name, f"{sum(stops)} of {runs:,}", f"{sum(inside)} of {CONTROLS}, after {share:.0%}")
