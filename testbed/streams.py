"""Seeded records with known properties."""

import numpy as np
from scipy.signal import lfilter

from monitor_service import EventBatch, GroupBatch, RunConfig
from monitor_service.model.batches import join
from monitor_service.rule.kinds import new_rule
from testbed.held import SETTINGS, thermal_shots

CONFIG = RunConfig(beta=1, sigma_e=1)
NEVER = CONFIG.replace(tolerance=1e-9)
ENSEMBLE = RunConfig(kind="ensemble", beta=1, sigma_e=1, base_depth=64, tolerance=0.1)


def gaussian(count, seed=0, *, mean=-0.5, correlation=0.0):
    """An AR(1) process of unit variance."""
    noise = np.random.default_rng(seed).normal(size=count)
    return mean + lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)


def full_record(count, seed=0, **shape):
    rng = np.random.default_rng([seed, 1])
    return EventBatch(gaussian(count, seed, **shape), rng.integers(6, size=count), rng.geometric(0.02, count).cumsum())


def shots(count, depth=64, seed=0, *, mean=lambda step: -0.5, rate=0.1):
    """An ensemble whose groups have an event at each step with some probability. `depth` may be one per group."""
    rng = np.random.default_rng(seed)
    depth = np.broadcast_to(depth, count)
    steps = np.arange(1, depth.max() + 1)
    group, at = ((rng.random((count, len(steps))) < rate) & (steps <= depth[:, None])).nonzero()
    omega = mean(steps[at]) + rng.normal(size=len(at))
    return GroupBatch(
        omega, rng.integers(6, size=len(at)), steps[at], size=np.bincount(group, minlength=count), depth=depth
    )


def offline(config, batch):
    rule = new_rule(config)
    rule.push(batch if isinstance(batch, EventBatch | GroupBatch) else EventBatch(batch))
    return rule


def columns(batch):
    names = ("omega", "label", "step", *(("size", "depth", "shots") if isinstance(batch, GroupBatch) else ()))
    listed = [None if (column := getattr(batch, name)) is None else column.tolist() for name in names]
    return listed + [[name, values.tolist()] for name, values in getattr(batch, "observables", {}).items()]


def stored(client, name):
    return join(list(client.read_events(name)))


def codes(status):
    return {warning.code for warning in status.warnings}


HOSTILE_START = '<b>$c"o,ld$'
TWO_STARTS = RunConfig(**SETTINGS, goal="temperature", starts={"hot": 0, HOSTILE_START: -1}, base_depth=8)


def two_start_shots(groups, seed=0):
    """This many from each start of `TWO_STARTS`, with every column."""
    rng, parts = np.random.default_rng(seed), []
    for start in TWO_STARTS.start_names:
        made = thermal_shots(groups, 8, 1.0, rng)
        by_event = {"label": rng.integers(3, size=len(made.omega)), "weight": rng.choice([1, 0.9], len(made.omega))}
        parts.append(made.replace(start=start, energy=rng.normal(-0.7, 0.6, groups), **by_event))
    return GroupBatch.join(parts)


HOSTILE_OBSERVABLE = '<Z0> (a_b), "Z1"  =ω; x/y'
OBSERVED = TWO_STARTS.replace(observables=[("m", 2.0, "the magnetisation")], energy_tolerance=0.01)


def observed_shots(groups, seed=0):
    """For `OBSERVED`, with two observables that it does not declare. Two names differ only in case."""
    rng = np.random.default_rng(seed)
    values = {name: rng.uniform(-1, 1, 2 * groups) for name in ("m", "M", HOSTILE_OBSERVABLE)}
    return two_start_shots(groups, seed).replace(observables=values)


def same_groups(first, second):
    listed = [{name: column.tolist() for name, column in batch.columns.items()} for batch in (first, second)]
    return listed[0] == listed[1] and columns(first) == columns(second)
