"""State vectors of the spins and the ancillas, one trajectory at a time."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor_service import GroupBatch
from sampler_adapters.bath.round_plan import Plan, Planner, in_lanes, mask_of
from sampler_adapters.bath.schedules import AFTER, BathDesign
from sampler_adapters.bits import decode_bits
from sampler_adapters.driver import ShotSource
from sampler_adapters.physics import Start
from sampler_adapters.physics.cores import available_cores, single_thread
from sampler_adapters.physics.numerics import Values
from sampler_adapters.physics.observables import Observables, means_in
from sampler_adapters.physics.operators.paulis import Term
from sampler_adapters.simulator.step_tables import LANES, aligned_singles

#: Spins and ancillas together. A state then takes half a gigabyte for each core.
MAX_QUBITS = 26
# The amplitudes times the rounds of one call to the compiled loop, which Ctrl-C has to wait for.
_CALL_WORK = 2**24
# A plan takes milliseconds to make. With more choices of sites than are kept, most rounds need a new one.
_LEAST_PLANNED_QUBITS, _LEAST_REPLANNED_QUBITS, _KEPT_PLANS = 15, 18, 512
# With fewer spins a chunk is only a few vectors.
_LEAST_PLANNED_SPINS = 6
# A sweep over fewer amplitudes takes about as long as waking a thread.
_LEAST_SHARED_SIZE = 2**17


class Strings(NamedTuple):
    """Pauli strings, as bit masks over the spins: those that each flips, and those that give it a sign.

    Attributes:
        turns: The number of Ys in each string.
        size: Each string's coefficient.
    """

    flips: NDArray[np.int64]
    signs: NDArray[np.int64]
    turns: NDArray[np.int64]
    size: Values


def bath_shots(
    design: BathDesign, start: Start, observables: Observables | None = None, *, energy_every_round: bool = False
) -> ShotSource:
    """A function of (shots, depth, generator). A shot has its own schedule, and the exact means of its last state."""
    engine = Engine(design, observables)

    @single_thread
    def sample(shots: int, depth: int, rng: np.random.Generator) -> GroupBatch:
        draws = design.schedules(depth, shots, rng)
        by_round = np.zeros((shots, depth)) if energy_every_round else None
        after, energy, means = engine.run(start, draws.frequency, draws.label, draws.before, rng, by_round)
        groups = decode_bits({AFTER: after.reshape(shots, 1, -1)}, design.manifest(draws))
        return groups.replace(energy=energy, observables=means, energy_by_step=by_round)

    return sample


class Engine:
    """Applies the circuit's own gates to state vectors, in single precision.

    A small state takes the gates one by one, in `round_loop`. A large one follows a plan, in `tile_loop`. From the same
    draws the two give the same shot, up to rounding.
    """

    def __init__(self, design: BathDesign, observables: Observables | None = None) -> None:
        self._design, self._observables = design, observables or {}
        self._hamiltonian = _strings(design.hamiltonian.terms)
        has_few_plans = design.sites is not None or math.perm(design.spins, design.ancillas) <= _KEPT_PLANS
        least = _LEAST_PLANNED_QUBITS if has_few_plans else _LEAST_REPLANNED_QUBITS
        self._is_planned = design.spins >= _LEAST_PLANNED_SPINS and design.spins + design.ancillas >= least
        if self._is_planned:
            self._planner = Planner(design)
            self._plan = lru_cache(_KEPT_PLANS)(self._planner.plan)

    @cached_property
    def tables(self) -> tuple[Strings, NDArray[np.float32], Strings, Strings, Strings, Strings, Strings, Values]:
        """The arguments of `trajectory` that are the same for every shot."""
        # The longest stretch of the product formula that is diagonal becomes one table of phases.
        design, gates, drift = self._design, self._design.gates, self._design.gates.drift
        first, end = _longest_diagonal_stretch(drift)
        angles, basis = np.zeros(2**design.spins), np.arange(2**design.spins)
        for term in drift[first:end]:
            angles += np.where(np.bitwise_count(basis & mask_of(term, "Z")) & 1, -term.coefficient, term.coefficient)
        couplings = [Term(pauli, (at,), 1) for at in range(design.spins) for pauli in design.paulis]
        return (
            _strings(drift[:first]),
            np.array([np.cos(angles), -np.sin(angles)], np.float32),
            _strings(drift[end:]),
            _strings(gates.opening),
            _strings(gates.closing),
            _strings(couplings),
            self._hamiltonian,
            gates.kicks,
        )

    def run(
        self,
        start: Start,
        frequency: Values,
        label: NDArray[np.int64],
        before: NDArray[np.int64],
        rng: np.random.Generator,
        by_round: Values | None = None,
    ) -> tuple[NDArray[np.bool_], Values, dict[str, Values]]:
        """The ancillas' last bits, by shot, round and ancilla as the draws are, and each shot's means.

        Args:
            by_round: Is filled with the energies by shot and round.
        """
        from sampler_adapters.bath.round_loop import trajectory  # Numba takes a while to load.

        design, (shots, depth, _) = self._design, frequency.shape
        turns = frequency * (design.rounds.duration / design.slices)
        after, energy, chances = np.zeros(frequency.shape, bool), np.zeros(shots), rng.random((shots, depth))
        means = {name: np.zeros(shots) for name in self._observables}
        energies = np.zeros((shots, 0)) if by_round is None else by_round
        seeds = np.asarray(rng.integers(2**62, size=shots))
        together = max(1, min(_CALL_WORK // depth >> (design.spins + design.ancillas), -(-shots // 8)))
        firsts, cores = range(0, shots, together), available_cores()
        # Cores that have no shot of their own share the tiles of the others' shots.
        parts = max(1, cores // len(firsts))
        tables = None if self._is_planned else self.tables

        def run_some(first: int) -> None:
            some = range(first, min(first + together, shots))
            states = start.vectors(2**design.spins, len(some), np.random.default_rng(seeds.item(first)))
            states = states.astype(complex, copy=False)
            for shot, state in zip(some, states, strict=True):
                rounds = turns[shot], label[shot], before[shot], chances[shot], after[shot], energies[shot]
                if tables is None:
                    energy[shot] = self._planned_trajectory(state, *rounds, helpers, parts)
                else:
                    energy[shot] = trajectory(state, *tables, *rounds)
            for name, values in means_in(states, self._observables).items():
                means[name][first : some.stop] = values

        with ThreadPoolExecutor(cores) as helpers, ThreadPoolExecutor(cores) as pool:
            list(pool.map(run_some, firsts))
        return after, energy, means

    def _planned_trajectory(
        self,
        start: NDArray[np.complex128],
        turns: Values,
        label: NDArray[np.int64],
        before: NDArray[np.int64],
        chances: Values,
        after: NDArray[np.bool_],
        energies: Values,
        helpers: ThreadPoolExecutor,
        parts: int,
    ) -> float:
        """Does what `trajectory` does, with the tiles in this many parts. Only observables need the last state."""
        from sampler_adapters.bath.tile_loop import Shot, end_sweep, string_means, sweep

        size, chunk, (sites, pauli) = len(start), self._planner.chunk, np.divmod(label, len(self._design.paulis))
        # The pages of slots that no plan uses are never touched, and so take no memory.
        state = aligned_singles((2 * size << self._design.ancillas,))
        state[: 2 * size] = in_lanes(start)
        weights, kept, norm = np.zeros(len(state) // 2 // chunk), np.zeros(1, np.int64), np.ones(1)
        shot = Shot(state, weights, kept, norm, chances.copy(), turns, pauli, before, after)
        parts = parts if size >= _LEAST_SHARED_SIZE else 1

        def in_parts(work: Callable[[int], object]) -> None:
            others = [helpers.submit(work, part) for part in range(1, parts)]
            work(0)
            for other in others:
                other.result()

        def sweep_part(plan: Plan, step: int, at: int, part: int) -> None:
            sweep(shot, plan, step, chunk, at, at + 1, part, parts)

        def spins() -> NDArray[np.float32]:
            return state[2 * kept[0] : 2 * (kept[0] + size)]

        def energy() -> float:
            flips, signs, y_counts, coefficients = self._hamiltonian
            means = np.zeros(len(flips))
            shares = [slice(len(means) * part // parts, len(means) * (part + 1) // parts) for part in range(parts)]

            def fill(part: int) -> None:
                own = shares[part]
                string_means(spins(), flips[own], signs[own], y_counts[own], means[own])

            in_parts(fill)
            return math.fsum(coefficients * means) / norm.item()

        for step, spins_met in enumerate(sites.tolist()):
            plan = self._plan(tuple(spins_met))
            if parts == 1:
                sweep(shot, plan, step, chunk, 0, len(plan.sweeps), 0, 1)
            else:
                for at in range(len(plan.sweeps)):
                    in_parts(partial(sweep_part, plan, step, at))
                    end_sweep(shot, plan, step, chunk, at)
            if len(energies):
                energies[step] = energy()
        if self._observables:
            start.view(float).reshape(-1, LANES, 2)[:] = spins().reshape(-1, 2, LANES).swapaxes(1, 2)
            start /= math.sqrt(norm.item())
        return energy()


def _strings(terms: list[Term]) -> Strings:
    masks = ([mask_of(term, letters) for term in terms] for letters in ("XY", "YZ"))
    whole = (np.array(column, np.int64) for column in (*masks, [term.letters.count("Y") for term in terms]))
    flips, signs, turns = whole
    return Strings(flips, signs, turns, np.array([term.coefficient for term in terms], float))


def _longest_diagonal_stretch(terms: list[Term]) -> tuple[int, int]:
    ends = [-1, *(at for at, term in enumerate(terms) if term.letters.strip("Z")), len(terms)]
    widest = int(np.diff(ends).argmax())
    return ends[widest] + 1, ends[widest + 1]
