"""Which spins get an ancilla."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from sampler_adapters.bath.schedules import spread_sites
from sampler_adapters.physics import Hamiltonian
from sampler_adapters.physics.cores import single_thread
from sampler_adapters.physics.operators.commutant import Commutant

# Choices that are tried on the graph, and how many of those that pass are then tried as matrices.
_TRIES, _MATRIX_TRIES = 24, 6
# Rounds times letters, in telling spins apart. It is reached only by a few ancillas on thousands of spins.
_MOST_WORK = 5_000_000


def default_sites(hamiltonian: Hamiltonian, ancillas: int, paulis: str) -> list[int]:
    """Evenly spread sites, unless they leave a symmetry that a nearby choice breaks. They are the same every time."""
    even = spread_sites(hamiltonian.width, ancillas)
    if ancillas >= hamiltonian.width:
        return even
    return SiteTest(hamiltonian, paulis).first_good(islice(_choices(even, hamiltonian.width), _TRIES)) or even


class SiteTest:
    """Tells sites that leave no symmetry conserved: no permutation of the spins, and in a small system none at all."""

    def __init__(self, hamiltonian: Hamiltonian, paulis: str) -> None:
        self._hamiltonian, self._paulis, self._graph = hamiltonian, paulis, _Graph(hamiltonian)

    @single_thread
    def first_good(self, choices: Iterable[Sequence[int]]) -> list[int] | None:
        """The first choice that passes, or None if none does before the tries run out."""
        hamiltonian, distinct = self._hamiltonian, islice(dict.fromkeys(map(tuple, choices)), _TRIES)
        for sites in islice(filter(self._graph.is_rigid, distinct), _MATRIX_TRIES):
            if not hamiltonian.is_small:
                return list(sites)
            terms = [(pauli, [site], 1) for site in sites for pauli in self._paulis]
            couplings = [Hamiltonian([term], hamiltonian.width).matrix for term in terms]
            if Commutant([hamiltonian.matrix, *couplings], len(hamiltonian.matrix)).size == 1:
                return list(sites)
        return None


def _choices(even: list[int], spins: int) -> Iterator[list[int]]:
    """The even sites, then those with the first ancilla moved a little, and then random ones."""
    yield even
    free = sorted(set(range(spins)) - set(even), key=lambda spin: abs(spin - even[0]))
    yield from (sorted([spin, *even[1:]]) for spin in free[:4])
    rng = np.random.default_rng(0)
    while True:
        yield sorted(rng.choice(spins, len(even), replace=False).tolist())


class _Graph:
    """The spins, and the terms of H that join them."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        terms, self._spins = hamiltonian.terms, hamiltonian.width
        letters = [
            (number, qubit, ord(letter))
            for number, term in enumerate(terms)
            for letter, qubit in zip(term.letters, term.qubits, strict=True)
        ]
        self._term, self._spin, codes = np.array(letters, np.int64).reshape(-1, 3).T
        self._letter = _hashed(codes.astype(np.uint64))
        self._sizes = _hashed(np.array([float(f"{term.coefficient:.7g}") for term in terms]).view(np.uint64))

    def is_rigid(self, sites: Sequence[int]) -> bool:
        """Whether colour refinement tells all spins apart, so that no permutation keeps H and each of the sites."""
        colours = np.zeros(self._spins, np.uint64)
        colours[list(sites)] = np.arange(1, len(sites) + 1)
        count = 0
        for _ in range(max(_MOST_WORK // max(len(self._spin), 1), 10)):
            before, count = count, len(np.unique(colours))
            if count in (before, self._spins):
                break
            terms = self._sizes.copy()
            np.add.at(terms, self._term, _hashed(colours[self._spin] + self._letter))
            colours = _hashed(colours)
            np.add.at(colours, self._spin, _hashed(terms[self._term] + self._letter))
        return count == self._spins


def _hashed(values: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Scrambles bits, so that a sum of hashes stands for a multiset."""
    for _ in range(2):
        values = (values ^ values >> np.uint64(31)) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
    return values
