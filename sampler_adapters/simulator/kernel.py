"""Advances any number of independent trajectories by the Kraus operators of one step.

States are pure, in the energy eigenbasis, one in each row.
"""

import math
from collections.abc import Callable
from ctypes import c_size_t
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from monitor_service import EventBatch, InvalidInputError
from sampler_adapters.physics import Lindbladian
from sampler_adapters.physics.cores import on_all_cores, single_thread
from sampler_adapters.physics.evolution.jumps import DaviesJumps, FilteredJumps
from sampler_adapters.physics.numerics import Operators
from sampler_adapters.physics.starts import Start, as_start
from sampler_adapters.simulator.band_tables import band_table
from sampler_adapters.simulator.step_tables import (
    Doubles,
    Omega,
    davies_table,
    decay_table,
    outcome_table,
    pad,
    panel_table,
    sector_order,
    sectors,
)
from sampler_adapters.weak_measurement import WeakStep
from sampler_adapters.weak_measurement.step import step_damping

States = NDArray[np.complex128]

# What dropping terms of the expansion may do to any level: to its rate, relatively, and to its first three moments of
# ω - C, in the root mean square of one event. Sampling takes billions of events to see either.
_RATE_ERROR = 1e-6
_MOMENT_ERROR = 2e-5

Scheme = Literal["aggregate", "direct"]
Integers = NDArray[np.int64]

# A leap is at most a million steps, however rare the transitions are.
_MOST_BITS = 20
# The compiled loop returns within a second, for Ctrl-C. That is counted in matrix entries, as a clock would not be
# reproducible.
_CALL_ENTRIES = 1_000_000_000
_LEAP_OVERHEAD_ENTRIES = 15_000
# A banded jump takes about as long as this many products.
_JUMP_PRODUCTS = 6
# A piece of work for a thread is at least this share of a call, some milliseconds, beside which its overhead is small.
_PIECES_PER_CALL = 16
_MOST_PIECES = 256
# Far below the single precision in which the sum is kept.
_SERIES_ERROR = 1e-9
_ENDLESS = np.array([np.iinfo(np.int64).max])


def haar_states(lindbladian: Lindbladian, count: int, rng: np.random.Generator) -> States:
    """Independent Haar-random states."""
    return start_states(lindbladian, None)(count, rng)


def start_states(
    lindbladian: Lindbladian, start: Start | ArrayLike | None
) -> Callable[[int, np.random.Generator], States]:
    """A function of (count, generator) that draws states whose average is `start`, or Haar-random ones for None."""
    dimension = lindbladian.system.dimension
    chosen = as_start(start, dimension)

    @single_thread
    def draw(count: int, rng: np.random.Generator) -> States:
        # Drawn in the computational basis, so that a seed does not depend on LAPACK's choice within a degenerate level.
        return np.asarray(chosen.vectors(dimension, count, rng) @ lindbladian.eigenvectors.conj())

    return draw


class Branches(NamedTuple):
    """A branch for each label, and then the errors. Every operator is over √δ, so that a tiny δ cannot underflow.

    Attributes:
        rate_operator: R.
        coherent_term: B.
        terms: Each branch's operators. The depolarising stand-in has none.
        weights: Each branch's Σ K†K.
        omega: How the terms give omega.
        order: The order of the levels that suits the products.
    """

    rate_operator: Operators
    coherent_term: Operators
    terms: list[Operators]
    weights: Operators
    omega: Omega
    order: NDArray[np.intp]


def continuous_branches(lindbladian: Lindbladian, error_share: float) -> Branches:
    """The branches at a continuous omega. Errors depolarise, with the weight `error_share` (R - R²)."""
    rates, jumps = lindbladian.rate_operator, lindbladian.jumps
    check_rates(rates)
    weights = np.concatenate([lindbladian.label_rates, [error_share * (rates - rates @ rates)]])
    if isinstance(jumps, DaviesJumps):
        terms, omega, order = jumps.operators[:, None], davies_table(jumps, weights), np.arange(len(rates))
    else:
        rank = _rank(jumps)
        terms, omega = jumps.operators[:, :rank], panel_table(jumps.expansion, rank, lindbladian.center)
        order = sector_order(lindbladian.couplings, rates)
    return Branches(rates, lindbladian.coherent_term, list(terms), weights, omega, order)


def register_branches(step: WeakStep) -> Branches:
    """The branches of a finite register, with an exact error for each a and x. Each term is a Kraus operator."""
    errors = step.errors.swapaxes(1, 2).reshape(-1, *step.transitions.shape[1:])
    terms = np.concatenate([step.transitions, errors]) / math.sqrt(step.delta)
    stacks = terms.reshape(len(terms), -1, step.system.dimension)
    weights, order = stacks.conj().mT @ stacks, np.arange(step.system.dimension)
    return Branches(step.rate_operator, step.coherent_term, list(terms), weights, Omega(step.register.omega), order)


def check_rates(rate_operator: Operators) -> float:
    """Refuse an R above 1, and return its least eigenvalue."""
    lowest, highest = np.linalg.eigvalsh(rate_operator)[[0, -1]]
    if highest > 1 + 1e-9:
        raise InvalidInputError(
            f"the couplings give a transition rate of up to {highest:.3g}, and a weak measurement allows 1; "
            "scale them so that the sum of A†A is at most 1",
            field="couplings",
        )
    return float(lowest)


def _rank(jumps: FilteredJumps) -> int:
    """The fewest terms that will do. The rate alone is no guide: it is off by the square of what the moments are."""
    expansion, rank = jumps.expansion, jumps.expansion.rank
    columns = (np.ascontiguousarray(terms.transpose(2, 0, 1)) for terms in jumps.operators)
    gram = sum((column @ column.conj().mT).real for column in columns)
    basis, offsets = expansion.basis.reshape(-1, rank), jumps.offsets / np.abs(jumps.offsets).max()

    def moments(power: int) -> NDArray[np.float64]:
        """The record's moment of this power, by level and by the number of terms less one."""
        products = gram * (basis.T * (expansion.weights.ravel() * offsets**power) @ basis)
        return np.asarray(products.cumsum(axis=1).cumsum(axis=2).diagonal(axis1=1, axis2=2))

    enough, root_rate = np.ones(rank, bool), np.sqrt(moments(0)[:, -1:])
    for power, error in enumerate([_RATE_ERROR, _MOMENT_ERROR, _MOMENT_ERROR, _MOMENT_ERROR]):
        kept, unit = moments(power), root_rate * np.sqrt(np.abs(moments(2 * power)[:, -1:]))
        enough &= (np.abs(kept - kept[:, -1:]) <= error * unit).all(axis=0)
    return int(enough.argmax()) + 1


class Trajectories(NamedTuple):
    """The final states, and the columns of all events, ordered by trajectory and then by step (from 1)."""

    states: States
    trajectory: Integers
    step: Integers
    label: Integers
    omega: Doubles


@dataclass
class _Piece:
    """The trajectories from `first` to `end` that one generator has yet to finish, and their events so far."""

    first: int
    end: int
    rng: np.random.Generator
    columns: list[Integers] = field(default_factory=lambda: [np.empty((3, 0), np.int64)])
    omegas: list[Doubles] = field(default_factory=lambda: [np.empty(0)])


class _Tables(NamedTuple):
    """A compiled loop's first arguments, the order of the levels in them, and the matrix entries that a leap reads."""

    arguments: tuple[Any, ...]
    order: NDArray[np.intp]
    entries: int


def _expanded_tables(lindbladian: Lindbladian, branches: Branches, delta: float, bits: int) -> _Tables:
    rates, real, order = branches.rate_operator, np.isrealobj(branches.terms[0]), branches.order
    angles, axes = np.linalg.eigh(delta * branches.coherent_term)
    rotation = (axes * np.expm1(-1j * angles)) @ axes.conj().T
    if real:
        # B is then imaginary.
        rotation = rotation.real
    change = (rotation - step_damping(delta) * (rates + rotation @ rates))[order[:, None], order]
    decay = decay_table(change, bits=bits, real=real)
    outcomes = outcome_table(
        branches.terms,
        branches.weights,
        np.eye(len(rates)) + rotation,
        # Any basis unravels the maximally mixed state. This one does not depend on LAPACK's choices.
        lindbladian.eigenvectors.conj(),
        order=order,
        labels=len(lindbladian.couplings),
        real=real,
    )
    entries = decay.changes.values.size + outcomes.terms.values.size // len(branches.terms)
    return _Tables((decay, outcomes, branches.omega), order, entries)


def _banded_tables(lindbladian: Lindbladian, delta: float, bits: int) -> _Tables:
    order, damping = sectors(lindbladian.rate_operator).argsort(stable=True), step_damping(delta)
    rates, coherent_term = (
        each[order[:, None], order] for each in (lindbladian.rate_operator, lindbladian.coherent_term)
    )
    lowest, real = check_rates(rates), np.isrealobj(rates)
    # exp(-iδB) - 1 as its series, which takes a few real products where an eigendecomposition would be complex.
    generator = delta * coherent_term.imag if real else -1j * delta * coherent_term
    rotation, term, power = generator, generator, 1
    while np.abs(term).max() > _SERIES_ERROR * np.abs(generator).max():
        power += 1
        term = term @ generator / power
        rotation = rotation + term
    change = rotation - damping * (rates + rotation @ rates)
    decay = decay_table(change, bits=bits, real=real, norm=1 - damping * lowest, binary=True)
    bands = band_table(lindbladian, rates, rotation, order=order, delta=delta)
    return _Tables((decay, bands), order, decay.changes.values.size + _JUMP_PRODUCTS * rates.size)


class Kernel:
    """The sampler's step. With c = 1 - √(1 - δ), it takes one of these branches and then applies exp(-iδB):

    - decay, D = 1 - cR, which is dominant;
    - a transition, √(δγ(ω)) Â_a(ω), which is an event;
    - an error, with the remaining weight 1 - D² - δR = c²(R - R²), which leaves the maximally mixed state.

    Args:
        lindbladian: The generator.
        delta: The Lindblad time δ of a step.
        scheme: Whether one random number decides a whole run of decays, or each step takes its own.
        register_qubits: For the operators of a finite frequency register, with its exact error terms.
    """

    @single_thread
    def __init__(
        self,
        lindbladian: Lindbladian,
        *,
        delta: float,
        scheme: Scheme = "aggregate",
        register_qubits: int | None = None,
    ) -> None:
        if scheme not in get_args(Scheme):
            raise InvalidInputError(f"scheme is {scheme!r}; it must be aggregate or direct", field="scheme")
        damping, delta = step_damping(delta), float(delta)
        # Four mean waits, so that in equilibrium about 98% of leaps end in an event.
        steps = 4 / max(delta * lindbladian.transition_rate, 4 / 2**_MOST_BITS)
        bits = math.ceil(math.log2(steps)) if scheme == "aggregate" else 1
        self._is_banded = lindbladian._rate_panels is not None and register_qubits is None
        if self._is_banded:
            tables = _banded_tables(lindbladian, delta, bits)
        elif register_qubits is None:
            tables = _expanded_tables(lindbladian, continuous_branches(lindbladian, damping**2 / delta), delta, bits)
        else:
            branches = register_branches(WeakStep.of(lindbladian, register_qubits, delta=delta))
            tables = _expanded_tables(lindbladian, branches, delta, bits)
        self._tables, self._places = tables.arguments, tables.order.argsort()
        self._leaps = max(1, _CALL_ENTRIES // (_LEAP_OVERHEAD_ENTRIES + tables.entries))
        self._steps_per_leap = min(steps / 4, 2**bits - 1)

    def advance(self, states: States, horizon: ArrayLike, rng: np.random.Generator) -> Trajectories:
        """Takes each state through `horizon` steps: one number for all, or one for each.

        With banded jumps, the states are cut into pieces for all the cores. Each piece has a generator of its own, and
        the cuts depend on the work alone, so the number of cores cannot change the record.
        """
        parts = self.split(states)
        horizons = np.array(np.broadcast_to(horizon, len(states)), np.int64)
        done = np.zeros(len(states), np.int64)
        pieces = [_Piece(0, len(states), rng)]
        if self._is_banded:
            leaps = len(states) + horizons.sum(dtype=float) / self._steps_per_leap
            count = max(1, min(len(states), _MOST_PIECES, int(_PIECES_PER_CALL * leaps / self._leaps)))
            seeds = np.random.SeedSequence(rng.integers(2**63, size=2).tolist()).spawn(count)
            cuts = [len(states) * piece // count for piece in range(count + 1)]
            pieces = [
                _Piece(*ends, np.random.default_rng(seed)) for ends, seed in zip(pairwise(cuts), seeds, strict=True)
            ]

        def go_on(piece: _Piece) -> None:
            own = slice(piece.first, piece.end)
            finished, events, omega = self._run(parts[own], done[own], horizons[own], self._leaps, piece.rng)
            events[0] += piece.first
            piece.columns.append(events)
            piece.omegas.append(omega)
            piece.first += finished

        # In rounds of bounded work, for Ctrl-C.
        while unfinished := [piece for piece in pieces if piece.first < piece.end]:
            on_all_cores(go_on, unfinished)
        trajectory, step, label = np.concatenate([each for piece in pieces for each in piece.columns], axis=1)
        omega = np.concatenate([each for piece in pieces for each in piece.omegas])
        return Trajectories(self.join(parts), trajectory, step, label, omega)

    def follow(self, parts: Doubles, steps_done: int, events: int, rng: np.random.Generator) -> EventBatch:
        """Takes one trajectory's `parts` on, in place, for this many events or a bounded amount of work.

        It ends between leaps and never shortens one, so `events` cannot change the record.
        """
        done = np.array([steps_done], np.int64)
        _, columns, omega = self._run(parts, done, _ENDLESS, min(events, self._leaps), rng)
        return EventBatch(omega, columns[2], columns[1], steps_done=done.item())

    def split(self, states: States) -> Doubles:
        """States as the compiled loop holds them."""
        if states.shape[1:] != self._places.shape:
            raise InvalidInputError(
                f"states has shape {states.shape}; it must be rows of {len(self._places)} amplitudes", field="states"
            )
        parts = np.zeros((len(states), 2, len(pad(self._places))))
        parts[:, 0, self._places], parts[:, 1, self._places] = states.real, states.imag
        return parts

    def join(self, parts: Doubles) -> States:
        """The reverse of `split`."""
        return np.ascontiguousarray((parts[:, 0] + 1j * parts[:, 1])[:, self._places], np.complex128)

    def _run(
        self, parts: Doubles, done: Integers, horizons: Integers, room: int, rng: np.random.Generator
    ) -> tuple[int, Integers, Doubles]:
        # Numba takes a while to load, and commands that simulate nothing should not wait for it.
        from sampler_adapters.simulator import banded_loop, trajectory_loop

        run: Any = banded_loop.run if self._is_banded else trajectory_loop.run
        columns, omega = np.empty((3, room), np.int64), np.empty(room)
        interface = rng.bit_generator.ctypes
        stream = np.uint64(c_size_t.from_buffer(interface.next_double).value), np.uint64(interface.state_address)
        finished, count = run(*self._tables, parts, done, horizons, self._leaps, columns, omega, stream)
        return finished, columns[:, :count].copy(), omega[:count].copy()
