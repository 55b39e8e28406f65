"""The one decoder of ancilla flips, for one ancilla or many: ω = +Ω for a flip from 1 to 0, and -Ω from 0 to 1."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from monitor_service import EventBatch, GroupBatch, InvalidInputError


def as_bits(name: str, values: ArrayLike) -> NDArray[np.bool_]:
    try:
        bits: NDArray[Any] = np.asarray(values)
    except ValueError:
        raise InvalidInputError(f"{name} is ragged; every shot needs the same number of bits", field=name) from None
    if bits.dtype.kind != "b" and (bits.dtype.kind not in "iuf" or not ((bits == 0) | (bits == 1)).all()):
        raise InvalidInputError(f"{name} must hold only the numbers 0 and 1", field=name)
    return bits.astype(bool, copy=False)


def flip_events(
    frequency: ArrayLike, label: ArrayLike | None, before: ArrayLike, after: ArrayLike, *, steps_before: int = 0
) -> EventBatch:
    """A chain's events from consecutive rounds: +Ω where the ancilla went from 1 to 0, and -Ω from 0 to 1.

    Args:
        frequency: Ω of each round, with its sign as drawn. The ancilla's state 1 lies Ω above its state 0.
        label: The coupling of each round, or None.
        before: The ancilla's bit at the start of each round.
        after: The ancilla's bit at the end of each round.
        steps_before: The rounds of this chain that came earlier.

    Returns:
        The next batch of the chain.

    >>> flip_events([0.7, 0.2, -1.5], [0, 1, 1], before=[1, 0, 0], after=[0, 0, 1]).omega
    array([0.7, 1.5])
    """
    if np.ndim(after) != 1:
        raise InvalidInputError("after must have one bit for each round of the chain", field="after")
    group = flip_group(frequency, label, before, after)
    return as_chain(group, steps_before)


def flip_group(frequency: ArrayLike, label: ArrayLike | None, before: ArrayLike, after: ArrayLike) -> GroupBatch:
    """One group of an ensemble, from all the shots that share a schedule.

    Args:
        frequency: Ω of each round, as for `flip_events`.
        label: The coupling of each round, or None.
        before: The ancilla's first bit by round, or by shot and round.
        after: The ancilla's last bit, by shot and round.

    Returns:
        A batch of one group.
    """
    end, start = np.atleast_2d(as_bits("after", after)), as_bits("before", before)
    frequency = EventBatch(frequency, label).omega
    if (
        end.ndim != 2
        or not end.size
        or frequency.shape != end.shape[1:]
        or start.shape not in (end.shape, end.shape[1:])
    ):
        raise InvalidInputError(
            f"frequency, before and after have the shapes {frequency.shape}, {start.shape} and {np.shape(after)}; "
            "each needs one value for each round"
        )
    rounds = np.arange(1, end.shape[1] + 1)
    return decode_flips((start != end)[None], frequency, label, start, rounds, shots=len(end))


def flip_omega(frequency: ArrayLike, before: ArrayLike) -> NDArray[np.float64]:
    """The energy that a flip gives to the system: +Ω if the ancilla began in 1, and -Ω if it began in 0."""
    frequency = np.asarray(frequency, float)
    return np.where(before, frequency, -frequency)


def decode_flips(
    flips: NDArray[Any],
    frequency: ArrayLike,
    label: ArrayLike | None,
    before: ArrayLike,
    step: NDArray[np.int64],
    *,
    shots: int,
    as_weights: bool = False,
) -> GroupBatch:
    """The events of an array of flips, in that array's order. The other arrays are broadcast to its shape.

    Args:
        flips: How many times each ancilla flipped. The first axis runs over the groups.
        frequency: Ω.
        label: The coupling, or None.
        before: The ancilla's first bit.
        step: The round, from 1. The last round is the depth.
        shots: The shots in each group.
        as_weights: Make each nonzero entry of `flips` one event of that weight, in place of that many events.
    """
    where = flips.nonzero()
    if not as_weights:
        copies = flips[where].astype(np.int64)
        where = tuple(axis.repeat(copies) for axis in where)

    def by_event(column: ArrayLike) -> NDArray[Any]:
        return np.asarray(np.broadcast_to(column, flips.shape)[where])

    return GroupBatch(
        flip_omega(by_event(frequency), by_event(before)),
        None if label is None else by_event(label),
        by_event(step),
        weight=flips[where] if as_weights else None,
        size=np.bincount(where[0], minlength=len(flips)),
        depth=int(step.max()),
        shots=shots,
    )


def as_chain(shot: GroupBatch, steps_before: int) -> EventBatch:
    """One shot as the next piece of a chain, which is right only if it began in the state where the last one ended."""
    return EventBatch(shot.omega, shot.label, shot.step + steps_before, steps_done=steps_before + shot.depth.item())
