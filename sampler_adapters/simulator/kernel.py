"""Advances any number of independent trajectories."""

import math
from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from monitor_service import EventBatch, InvalidInputError
from sampler_adapters.physics import Lindbladian
from sampler_adapters.physics.blas import single_thread
from sampler_adapters.simulator.branches import continuous_branches, register_branches
from sampler_adapters.simulator.states import States
from sampler_adapters.simulator.tables import Doubles, decay_table, outcome_table
from sampler_adapters.weak_measurement import WeakStep
from sampler_adapters.weak_measurement.channel import step_damping

Scheme = Literal["aggregate", "direct"]
Integers = NDArray[np.int64]

# A leap is at most a million steps, however rare the transitions are.
_MOST_BITS = 20
# The compiled loop returns within a second, for Ctrl-C. That is counted in matrix entries, as a clock would not be
# reproducible.
_CALL_ENTRIES = 1_000_000_000
_LEAP_OVERHEAD_ENTRIES = 15_000
_ENDLESS = np.array([np.iinfo(np.int64).max])


class Trajectories(NamedTuple):
    """The final states, and the columns of all events, ordered by trajectory and then by step (from 1)."""

    states: States
    trajectory: Integers
    step: Integers
    label: Integers
    omega: Doubles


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
        if register_qubits is None:
            branches = continuous_branches(lindbladian, damping**2 / delta)
        else:
            branches = register_branches(WeakStep.of(lindbladian, register_qubits, delta=delta))
        rates, real = branches.rate_operator, np.isrealobj(branches.terms[0])
        angles, axes = np.linalg.eigh(delta * branches.coherent_term)
        rotation = (axes * np.expm1(-1j * angles)) @ axes.conj().T
        if real:
            # B is then imaginary.
            rotation = rotation.real

        # Four mean waits, so that in equilibrium about 98% of leaps end in an event.
        steps = 4 / max(delta * lindbladian.transition_rate, 4 / 2**_MOST_BITS)
        bits = math.ceil(math.log2(steps)) if scheme == "aggregate" else 1
        change, order = rotation - damping * (rates + rotation @ rates), branches.order
        self._places = order.argsort()
        self._decay = decay_table(change[order[:, None], order], bits=bits, real=real)
        self._outcomes = outcome_table(
            branches.terms,
            branches.weights,
            np.eye(len(rates)) + rotation,
            # Any basis unravels the maximally mixed state. This one does not depend on LAPACK's choices.
            lindbladian.eigenvectors.conj(),
            order=order,
            labels=len(lindbladian.couplings),
            real=real,
        )
        self._omega = branches.omega
        entries = self._decay.changes.values.size + self._outcomes.terms.values.size // len(branches.terms)
        self._leaps = max(1, _CALL_ENTRIES // (_LEAP_OVERHEAD_ENTRIES + entries))

    def advance(self, states: States, horizon: ArrayLike, rng: np.random.Generator) -> Trajectories:
        """Takes each state through `horizon` steps: one number for all, or one for each."""
        parts = self.split(states)
        horizons = np.array(np.broadcast_to(horizon, len(states)), np.int64)
        done = np.zeros(len(states), np.int64)
        columns, omegas, first = [np.empty((3, 0), np.int64)], [np.empty(0)], 0
        while first < len(states):
            finished, events, omega = self._run(parts[first:], done[first:], horizons[first:], self._leaps, rng)
            events[0] += first
            columns.append(events)
            omegas.append(omega)
            first += finished
        trajectory, step, label = np.concatenate(columns, axis=1)
        return Trajectories(self.join(parts), trajectory, step, label, np.concatenate(omegas))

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
        parts = np.zeros((len(states), 2, len(self._outcomes.scale)))
        parts[:, 0, self._places], parts[:, 1, self._places] = states.real, states.imag
        return parts

    def join(self, parts: Doubles) -> States:
        """The reverse of `split`."""
        return np.ascontiguousarray((parts[:, 0] + 1j * parts[:, 1])[:, self._places], np.complex128)

    def _run(
        self, parts: Doubles, done: Integers, horizons: Integers, room: int, rng: np.random.Generator
    ) -> tuple[int, Integers, Doubles]:
        # Numba takes a while to load, and commands that simulate nothing should not wait for it.
        from sampler_adapters.simulator.compiled import run

        columns, omega = np.empty((3, room), np.int64), np.empty(room)
        finished, count = run(
            self._decay, self._outcomes, self._omega, parts, done, horizons, self._leaps, columns, omega, rng
        )
        return finished, columns[:, :count].copy(), omega[:count].copy()
