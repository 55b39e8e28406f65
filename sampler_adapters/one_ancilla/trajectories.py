"""Pure-state trajectories of the protocol, as a chain or as the shots of an ensemble."""

import math
from collections.abc import Callable, Iterator
from itertools import count

import numpy as np
from numpy.typing import ArrayLike

from monitor_service import EventBatch, GroupBatch, InvalidInputError
from sampler_adapters.bits.flips import flip_events, flip_omega
from sampler_adapters.one_ancilla.evolution import Amplitudes, Evolution
from sampler_adapters.physics.cores import single_thread
from sampler_adapters.physics.observables import Observables, means_in
from sampler_adapters.physics.starts import Start, as_start

# A chain's batch has about this many multiplications, so that a stop is heard within a second.
_BATCH_WORK = 200_000_000
_MOST_ROUNDS = 2000
# Shots that advance together, which bounds the memory.
_WIDTH = 2000


def one_ancilla_chain(
    evolution: Evolution, *, seed: int, start: Start | ArrayLike | None = None
) -> Iterator[EventBatch]:
    """One endless trajectory, with a round as its step.

    Args:
        evolution: A round of the protocol on a system.
        seed: Fixes the record.
        start: A state vector in the computational basis. By default it is Haar-random.

    Returns:
        The chain's batches.
    """
    rng, size = np.random.default_rng(seed), evolution.system.dimension
    state = _starts(size, start)(1, rng)[0]
    rounds = max(1, min(_MOST_ROUNDS, _BATCH_WORK // (evolution.slices * size**2 * (2 if evolution.tabulated else 8))))

    @single_thread
    def batch(done: int) -> EventBatch:
        nonlocal state
        frequency, label, _, before = evolution.protocol.draw(rounds, len(evolution.system.labels), rng)
        maps = evolution.maps(frequency, label, before) if evolution.tabulated else None
        after = []
        for at, chance in enumerate(rng.random(rounds).tolist()):
            if maps is None:
                one = slice(at, at + 1)
                branches = evolution.advance(state[None], frequency[one], label[one], before[one])[0]
            else:
                branches = (state @ maps[at]).reshape(2, size)
            weights = np.vecdot(branches, branches).real.tolist()
            after.append(bit := int(chance * sum(weights) < weights[1]))
            state = branches[bit] / math.sqrt(weights[bit])
        return flip_events(frequency, label, before, after, steps_before=done)

    return map(batch, count(0, rounds))


def one_ancilla_shots(
    evolution: Evolution,
    *,
    start: Start | ArrayLike | None = None,
    with_energy: bool = False,
    observables: Observables | None = None,
) -> Callable[[int, int, np.random.Generator], GroupBatch]:
    """A function of (shots, depth, generator). Each shot draws its own schedule, and so is a group of its own.

    Args:
        evolution: A round of the protocol on a system.
        start: The state vector that every shot starts from. By default each has a Haar-random one.
        with_energy: Give each group the mean energy of its last state, which varies less than a measurement would.
        observables: A `Hamiltonian` for each name. Each group gets their means in its last state.

    Returns:
        The source of shots, for `follow_advice`.
    """
    starts = _starts(evolution.system.dimension, start)

    def together(shots: int, depth: int, rng: np.random.Generator) -> GroupBatch:
        states, every, flips = starts(shots, rng), np.arange(shots), []
        for step in range(1, depth + 1):
            frequency, label, _, before = evolution.protocol.draw(shots, len(evolution.system.labels), rng)
            branches = evolution.advance(states, frequency, label, before)
            weights = np.vecdot(branches, branches).real
            after = (rng.random(shots) * weights.sum(axis=1) < weights[:, 1]).astype(np.int64)
            states = branches[every, after] / np.sqrt(weights[every, after, None])
            flipped = (before != after).nonzero()[0]
            omega = flip_omega(frequency[flipped], before[flipped])
            flips.append((flipped, omega, label[flipped], np.full(len(flipped), step)))
        shot, *columns = map(np.concatenate, zip(*flips, strict=True))
        omega, label, steps = (column[shot.argsort(kind="stable")] for column in columns)
        energy = np.vecdot(states, states @ evolution.system.hamiltonian.T).real if with_energy else None
        size, means = np.bincount(shot, minlength=shots), means_in(states, observables or {})
        return GroupBatch(omega, label, steps, size=size, depth=depth, energy=energy, observables=means)

    @single_thread
    def sample(shots: int, depth: int, rng: np.random.Generator) -> GroupBatch:
        if shots < 1 or depth < 1:
            raise InvalidInputError(f"shots is {shots} and depth is {depth}; both must be 1 or more")
        return GroupBatch.join([together(min(_WIDTH, shots - done), depth, rng) for done in range(0, shots, _WIDTH)])

    return sample


def _starts(size: int, start: Start | ArrayLike | None) -> Callable[[int, np.random.Generator], Amplitudes]:
    chosen = as_start(start, size)
    is_certain = chosen.dense is not None and chosen.dense.ndim == 1
    # A start that is certain takes nothing from the record's generator.
    return lambda shots, rng: chosen.vectors(size, shots, np.random.default_rng(0) if is_certain else rng)
