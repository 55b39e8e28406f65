"""Starting states, for every protocol and backend."""

from dataclasses import dataclass
from functools import cached_property, reduce
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import softmax

from monitor_service import InvalidInputError
from sampler_adapters.physics.arrays import Operators, Values
from sampler_adapters.physics.cold import cold_spins, product_energy
from sampler_adapters.physics.files import read_state
from sampler_adapters.physics.hamiltonian import Hamiltonian
from sampler_adapters.physics.states import mixture

Vectors = NDArray[np.complex128]

# A dense matrix can have 4^n terms, which is too many to search among.
_MOST_SEARCHED_TERMS = 20_000


@dataclass(frozen=True, eq=False)
class Start:
    """How each shot, or a chain, begins. With neither `spins` nor `state`, it is a random state each time.

    Attributes:
        name: What a run calls it.
        energy: Its mean energy, if that is known.
        spins: For a product state, each qubit's Bloch vector, which a circuit prepares with one layer.
        state: For any other, a vector or a density matrix in the computational basis.
        in_basis: For a random state, whether it is a basis state and not Haar-random. Both average to the same.
    """

    name: str
    energy: float | None = None
    spins: Values | None = None
    state: Operators | None = None
    in_basis: bool = False

    @property
    def angles(self) -> Values:
        """The polar and the azimuthal angle of each of its spins."""
        assert self.spins is not None
        x, y, z = self.spins.T
        return np.column_stack([np.arccos(z.clip(-1, 1)), np.arctan2(y, x)])

    @cached_property
    def dense(self) -> Operators | None:
        """As a vector or a density matrix. None stands for the maximally mixed state."""
        if self.spins is None:
            return self.state
        halves = np.sqrt((1 + np.outer(self.spins[:, 2].clip(-1, 1), [1, -1])) / 2).astype(complex)
        halves[:, 1] *= np.exp(1j * self.angles[:, 1])
        return np.asarray(reduce(np.kron, halves[::-1]))

    def vectors(self, dimension: int, count: int, rng: np.random.Generator) -> Vectors:
        """Pure states in the computational basis, one in each row, whose average is this start."""
        if self.dense is not None:
            weights, states = self._mixture if len(self.dense) == dimension else mixture(self.dense, dimension)
            return states[rng.choice(len(states), count, p=weights)]
        if self.in_basis:
            states = np.zeros((count, dimension), complex)
            states[np.arange(count), rng.integers(dimension, size=count)] = 1
            return states
        states = rng.standard_normal((count, 2 * dimension)).view(np.complex128)
        return np.asarray(states / np.linalg.norm(states, axis=1, keepdims=True))

    @cached_property
    def _mixture(self) -> tuple[Values, Vectors]:
        assert self.dense is not None
        return mixture(self.dense, len(self.dense))


def as_start(start: "Start | ArrayLike | None", dimension: int) -> Start:
    """From a state vector or a density matrix, which is checked, or from None for Haar-random states."""
    if start is None or isinstance(start, Start):
        return start or Start("haar")
    mixture(start, dimension)
    return Start("given", state=np.asarray(start))


def start_of(hamiltonian: Hamiltonian, beta: float, given: Any, name: str | None = None) -> Start:
    """A start with its energy.

    Args:
        given: hot, cold, haar, ground, top, gibbs, bits such as 011, a file, a vector, a density matrix or a `Start`.
        name: By default it is the word or the file's name.
    """
    if isinstance(given, Start):
        return given
    word = str(given) if isinstance(given, str | PathLike) else ""
    name = name or Path(word).name or "given"
    if word in ("hot", "haar"):
        return Start(name, _mean_energy(hamiltonian), in_basis=word == "hot")
    if word == "cold":
        return _cold(hamiltonian, name)
    if word and not word.strip("01"):
        if len(word) != hamiltonian.qubits:
            size = f"{hamiltonian.qubits} qubits" if hamiltonian.qubits else f"a dimension of {len(hamiltonian.matrix)}"
            raise InvalidInputError(f"start has {len(word)} bits, for {size}", field="start")
        return _product(hamiltonian, name, np.outer([1 - 2 * int(bit) for bit in word[::-1]], [0.0, 0.0, 1.0]))
    if word in ("ground", "top", "gibbs"):
        state = _from_spectrum(hamiltonian.matrix, beta, word)
    elif isinstance(given, str | PathLike):
        if not Path(word).is_file():
            raise InvalidInputError(
                f"start is {word!r}; give hot, cold, haar, ground, top, gibbs, bits or a file", field="start"
            )
        state = read_state(word)
    else:
        state = _qutip_state(given) if hasattr(given, "full") else np.asarray(given)
    weights, vectors = mixture(state, len(hamiltonian.matrix))
    energies = np.vecdot(vectors, vectors @ hamiltonian.matrix.T).real
    return Start(name, float(weights @ energies), state=state)


def _qutip_state(state: Any) -> Operators:
    if state.type not in ("ket", "bra", "oper"):
        raise InvalidInputError(
            f"start is a Qobj of the type {state.type!r}; give a ket or a density matrix", field="start"
        )
    return np.asarray((state.dag() if state.type == "bra" else state).full().squeeze())


def _mean_energy(hamiltonian: Hamiltonian) -> float:
    if hamiltonian.qubits is None:
        return float(hamiltonian.matrix.diagonal().real.mean())
    return float(sum(term.coefficient for term in hamiltonian.terms if not term.qubits))


def _cold(hamiltonian: Hamiltonian, name: str) -> Start:
    if hamiltonian.qubits is not None and (len(hamiltonian.terms) <= _MOST_SEARCHED_TERMS or not hamiltonian.is_small):
        return _product(hamiltonian, name, cold_spins(hamiltonian.terms, hamiltonian.qubits))
    diagonal = hamiltonian.matrix.diagonal().real
    return Start(name, float(diagonal.min()), state=np.eye(len(diagonal))[diagonal.argmin()])


def _product(hamiltonian: Hamiltonian, name: str, spins: Values) -> Start:
    return Start(name, product_energy(hamiltonian.terms, spins), spins=spins)


def _from_spectrum(matrix: Operators, beta: float, word: str) -> Operators:
    energies, vectors = np.linalg.eigh(matrix)
    if word == "gibbs":
        return np.asarray(vectors * softmax(-beta * (energies - energies[0])) @ vectors.conj().T)
    # A degenerate level is mixed evenly, so that the choice of a basis in it does not matter.
    gaps = np.abs(energies - energies[0 if word == "ground" else -1])
    level = vectors[:, gaps <= 1e-11 * np.abs(energies).max()]
    return np.asarray(level @ level.conj().T / level.shape[1])
