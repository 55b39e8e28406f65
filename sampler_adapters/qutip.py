"""Events from the trajectories of QuTiP's `mcsolve`. Only the result is read, so QuTiP is not imported."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from monitor_service import EventBatch, GroupBatch, InvalidInputError
from sampler_adapters.bits.flips import as_chain
from sampler_adapters.physics.numerics import check_positive

__all__ = ["chain_from_mcsolve", "ensemble_from_mcsolve"]


def ensemble_from_mcsolve(result: Any, omega: ArrayLike, label: ArrayLike | None = None, *, delta: float) -> GroupBatch:
    """A group for each trajectory.

    Args:
        result: From `mcsolve`, without `improved_sampling` and from a pure state.
        omega: The energy that each collapse operator gives to the system, in the order of `c_ops`. An operator whose
            omega is NaN, such as one for noise, makes no event.
        label: The jump label of each operator.
        delta: The time that counts as one step. Time past the last whole step is left out.

    Returns:
        Groups for `Run.record_batch`.
    """
    check_positive("delta", delta)
    if getattr(result, "col_times", None) is None:
        raise InvalidInputError("the result has no collapses; it must come from mcsolve, with c_ops")
    omegas = _by_operator("omega", omega, result.num_c_ops)
    labels = None if label is None else _by_operator("label", label, result.num_c_ops)
    if result.options.get("improved_sampling") or not np.allclose(result.runs_weights, 1 / len(result.col_times)):
        raise InvalidInputError(
            "the trajectories are weighted, so they are no fair sample; turn improved_sampling off, and use a ket"
        )
    start = result.times[0]
    # The margin keeps 0.3 / 0.1, which is 2.9999999999999996, at three steps.
    depth = math.floor((result.times[-1] - start) / delta * (1 + 1e-12))
    if depth < 1:
        raise InvalidInputError(f"delta is {delta}, which is longer than the trajectories", field="delta")
    trajectory = np.arange(len(result.col_times)).repeat([len(times) for times in result.col_times])
    which = np.concatenate(result.col_which).astype(int)
    step = np.maximum(np.ceil((np.concatenate(result.col_times) - start) / delta), 1).astype(int)
    kept = (step <= depth) & ~np.isnan(omegas[which])
    return GroupBatch(
        omegas[which[kept]],
        None if labels is None else labels[which[kept]],
        step[kept],
        size=np.bincount(trajectory[kept], minlength=len(result.col_times)),
        depth=depth,
    )


def chain_from_mcsolve(
    result: Any, omega: ArrayLike, label: ArrayLike | None = None, *, delta: float, steps_before: int = 0
) -> EventBatch:
    """The events of a result with one trajectory.

    To go on with a chain, start from its final state, and give the last batch's `steps_done` as `steps_before`.

    Args:
        result: What `mcsolve` returned.
        omega: The energy that each collapse operator gives to the system, as for `ensemble_from_mcsolve`.
        label: The jump label of each operator.
        delta: The time that counts as one step.
        steps_before: The steps of this chain that came earlier.

    Returns:
        The next batch of the chain.
    """
    shot = ensemble_from_mcsolve(result, omega, label, delta=delta)
    if len(shot) != 1:
        raise InvalidInputError(f"a chain is one trajectory, and the result has {len(shot)}; use an ensemble")
    return as_chain(shot, steps_before)


def _by_operator(field: str, values: ArrayLike, operators: int) -> NDArray[Any]:
    column = np.asarray(values)
    if column.shape != (operators,) or column.dtype.kind not in "iuf":
        raise InvalidInputError(f"{field} needs a real number for each of the {operators} c_ops", field=field)
    return column
