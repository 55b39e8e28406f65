"""The longest step that a rule takes without yielding, which is how long it can keep a server's other runs waiting.

Times are the thread's processor time. The rule takes the same steps in every round, and each step counts with the least
of its times, since a busy host only ever adds time. An argument sets the events in a chain.
An ensemble holds no record, and gets a quarter as many, by when its blocks of groups have their greatest size.
"""

import sys
import time

import numpy as np

from benchmarks.pool import print_row
from benchmarks.timing import print_machine
from monitor_service import EventBatch, GroupBatch, RunConfig
from monitor_service.rule.kinds import new_rule
from monitor_service.wire.messages import status_to_wire

EVENTS, BATCH, ROUNDS = 20_000_000, 100_000, 2
DEPTH, EVENTS_IN_A_SHOT, RELAXATION_TIME = 1024, 20, 60
# No run stops, so each rule is at work for the whole record.
SETTINGS = {"beta": 1, "sigma_e": 1, "rate": "metropolis", "consecutive_passes": 10**6}
ENSEMBLE = SETTINGS | {"base_depth": DEPTH, "starts": "hot,cold"}


def chain(events, *, is_wild=False):
    rng = np.random.default_rng(0)
    for _ in range(events // BATCH):
        omega = rng.normal(-0.5, 1, BATCH)
        omega[0] += 1000 * is_wild
        yield EventBatch(omega, rng.integers(6, size=BATCH))


def ensemble(events):
    """Two starts whose heat closes their gap with one relaxation time, so that the fit has a tail to work on."""
    rng, shots = np.random.default_rng(0), BATCH // EVENTS_IN_A_SHOT
    for number in range(events // BATCH):
        start, energy = (("hot", 0.3), ("cold", -0.3))[number % 2]
        step = rng.integers(1, DEPTH + 1, BATCH)
        heat = -energy * DEPTH / EVENTS_IN_A_SHOT / RELAXATION_TIME * np.exp(-step / RELAXATION_TIME)
        omega, label = rng.normal(heat - 0.5), rng.integers(6, size=BATCH)
        yield GroupBatch(omega, label, step, size=[EVENTS_IN_A_SHOT] * shots, depth=DEPTH, start=start)


CASES = {
    "A chain with wild values, `balance`": (SETTINGS, lambda events: chain(events, is_wild=True)),
    "A chain, `temperature`": (SETTINGS | {"goal": "temperature"}, chain),
    "An ensemble, `balance`": (ENSEMBLE | {"goal": "balance"}, ensemble),
    "An ensemble, `temperature`": (ENSEMBLE | {"goal": "temperature"}, ensemble),
}


def serving(rule, batch, *, is_last):
    """What a server does with a rule. A chain's status is left to the end, as in a replay, where it has most to do."""
    yield from rule.adding(batch)
    if is_last or rule.config.kind == "ensemble":
        status = yield from rule.reporting()
        if is_last:
            status = yield from rule.detailing(status)
        yield
        status_to_wire(status).SerializeToString()
    yield


def step_seconds(settings, record, events):
    rule, seconds = new_rule(RunConfig(**settings)), []
    for number, batch in enumerate(record(events), 1):
        began = time.thread_time()
        for _ in serving(rule, batch, is_last=number == events // BATCH):
            seconds.append(time.thread_time() - began)
            began = time.thread_time()
    assert rule.config.kind == "chain" or rule.status.relaxation.fit, "the whole of a fit was not timed"
    return seconds


def main(chain_events=EVENTS):
    print_machine()
    print_row("Rule", "Events", "Steps", "Median step", "Longest step")
    for name, (settings, record) in CASES.items():
        events = chain_events // 4 if record is ensemble else chain_events
        seconds = np.min([step_seconds(settings, record, events) for _ in range(ROUNDS)], axis=0)
        times = (f"{1000 * each:.2f} ms" for each in (np.median(seconds), seconds.max()))
        print_row(name, f"{events:,}", f"{len(seconds):,}", *times)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
