"""The part of a saved record that is nearest to equilibrium, and the Λ that it gives."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor_service import EventBatch, GroupBatch, InvalidInputError, RunConfig
from sampler_adapters.physics.evolution.dynamics import record_moments

# What the rule asks of its own Λ window, and of its batches.
_LEAST_EVENTS: int = RunConfig.model_fields["min_scale_events"].default
_LEAST_UNITS: int = RunConfig.model_fields["min_batches"].default


class Settled(NamedTuple):
    """Events, each with the index of its independent unit: an ensemble's group, or a batch of a chain."""

    omega: NDArray[np.float64]
    unit: NDArray[np.int64]
    description: str


def settled_events(record: EventBatch | GroupBatch, discard_fraction: float, depth: int | None = None) -> Settled:
    """A chain less its early share, or an ensemble's rung at `depth`, which is by default its deepest."""
    if isinstance(record, GroupBatch):
        depth = int(record.depth.max(initial=1)) if depth is None else depth
        unit = np.arange(len(record)).repeat(record.size)
        inside = (2 * record.step > depth) & (record.step <= depth) & (record.depth[unit] >= depth)
        omega, unit = record.omega[inside], np.unique(unit[inside], return_inverse=True)[1]
        description = f"steps {depth // 2 + 1:,} to {depth:,} of the shots"
    elif depth is not None:
        raise InvalidInputError("depth is for an ensemble, and this record is a chain", field="depth")
    else:
        omega = record.omega[int(discard_fraction * len(record)) :]
        unit = np.arange(len(omega)) * math.isqrt(len(omega)) // max(len(omega), 1)
        description = f"the last {1 - discard_fraction:.0%} of the chain"
    if len(omega) < _LEAST_EVENTS:
        raise InvalidInputError(f"the record has {len(omega)} events in {description}; it needs {_LEAST_EVENTS}")
    if unit[-1] + 1 < _LEAST_UNITS:
        raise InvalidInputError(f"the record has {unit[-1] + 1} groups with events there; it needs {_LEAST_UNITS}")
    return Settled(omega, unit, description)


def record_covariance(record: EventBatch | GroupBatch, center: float) -> NDArray[np.float64]:
    """Λ_cal from the second half of a chain, or from the second half of an ensemble's deepest shots.

    Args:
        record: A chain's events, or an ensemble's groups.
        center: C.

    Returns:
        The covariance of (ω, (ω - C)³), for `calibrated_covariance`.
    """
    omega = settled_events(record, 0.5).omega
    return record_moments(omega, np.ones(len(omega)), center)[1]
