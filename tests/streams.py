"""Seeded records with known properties."""

import numpy as np
from scipy.signal import lfilter

from monitor_service import ChainRule, EventBatch, RunConfig

CONFIG = RunConfig(beta=1, sigma_e=1)
NEVER = CONFIG.replace(tolerance=1e-9)


def gaussian(count, seed=0, *, mean=-0.5, correlation=0.0):
    """An AR(1) process of unit variance."""
    noise = np.random.default_rng(seed).normal(size=count)
    return mean + lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)


def full_record(count, seed=0, **shape):
    rng = np.random.default_rng([seed, 1])
    return EventBatch(gaussian(count, seed, **shape), rng.integers(6, size=count), rng.geometric(0.02, count).cumsum())


def offline(config, batch):
    rule = ChainRule(config)
    rule.push(batch if isinstance(batch, EventBatch) else EventBatch(batch))
    return rule


def columns(batch):
    return [None if column is None else column.tolist() for column in (batch.omega, batch.label, batch.step)]


def stored(client, name):
    return EventBatch.join(list(client.read_events(name)))


def codes(status):
    return {warning.code for warning in status.warnings}
