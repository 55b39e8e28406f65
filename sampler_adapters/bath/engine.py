"""State vectors of the spins and the ancillas, one trajectory at a time."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor_service import GroupBatch
from sampler_adapters.bath.schedules import AFTER, BathDesign
from sampler_adapters.bits import decode_bits
from sampler_adapters.driver import ShotSource
from sampler_adapters.physics import Start
from sampler_adapters.physics.cores import available_cores, single_thread
from sampler_adapters.physics.numerics import Values
from sampler_adapters.physics.observables import Observables, means_in
from sampler_adapters.physics.operators.paulis import Term

#: Spins and ancillas together. A state then takes half a gigabyte for each core.
MAX_QUBITS = 26
# The amplitudes times the rounds of one call to the compiled loop, which Ctrl-C has to wait for.
_CALL_WORK = 2**24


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

    Attributes:
        tables: The arguments of `trajectory` that are the same for every shot.
    """

    def __init__(self, design: BathDesign, observables: Observables | None = None) -> None:
        self._design, self._observables = design, observables or {}
        # The longest stretch of the product formula that is diagonal becomes one table of phases.
        gates, drift = design.gates, design.gates.drift
        first, end = _longest_diagonal_stretch(drift)
        angles, basis = np.zeros(2**design.spins), np.arange(2**design.spins)
        for term in drift[first:end]:
            angles += np.where(np.bitwise_count(basis & _mask(term, "Z")) & 1, -term.coefficient, term.coefficient)
        phases = np.array([np.cos(angles), -np.sin(angles)], np.float32)
        couplings = [Term(pauli, (at,), 1) for at in range(design.spins) for pauli in design.paulis]
        self.tables = (
            _strings(drift[:first]),
            phases,
            _strings(drift[end:]),
            _strings(gates.opening),
            _strings(gates.closing),
            _strings(couplings),
            _strings(design.hamiltonian.terms),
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
        tables, turns = self.tables, frequency * (design.rounds.duration / design.slices)
        after, energy, chances = np.zeros(frequency.shape, bool), np.zeros(shots), rng.random((shots, depth))
        means = {name: np.zeros(shots) for name in self._observables}
        energies = np.zeros((shots, 0)) if by_round is None else by_round
        seeds = np.asarray(rng.integers(2**62, size=shots))
        together = max(1, min(_CALL_WORK // depth >> (design.spins + design.ancillas), -(-shots // 8)))

        def run_some(first: int) -> None:
            some = range(first, min(first + together, shots))
            states = start.vectors(2**design.spins, len(some), np.random.default_rng(seeds.item(first)))
            states = states.astype(complex)
            for shot, state in zip(some, states, strict=True):
                energy[shot] = trajectory(
                    state, *tables, turns[shot], label[shot], before[shot], chances[shot], after[shot], energies[shot]
                )
            for name, values in means_in(states, self._observables).items():
                means[name][first : some.stop] = values

        with ThreadPoolExecutor(available_cores()) as pool:
            list(pool.map(run_some, range(0, shots, together)))
        return after, energy, means


def _mask(term: Term, letters: str) -> int:
    return sum(1 << qubit for letter, qubit in zip(term.letters, term.qubits, strict=True) if letter in letters)


def _strings(terms: list[Term]) -> Strings:
    masks = ([_mask(term, letters) for term in terms] for letters in ("XY", "YZ"))
    whole = (np.array(column, np.int64) for column in (*masks, [term.letters.count("Y") for term in terms]))
    flips, signs, turns = whole
    return Strings(flips, signs, turns, np.array([term.coefficient for term in terms], float))


def _longest_diagonal_stretch(terms: list[Term]) -> tuple[int, int]:
    ends = [-1, *(at for at, term in enumerate(terms) if term.letters.strip("Z")), len(terms)]
    widest = int(np.diff(ends).argmax())
    return ends[widest] + 1, ends[widest + 1]
