"""Starting states for every protocol and backend: how users name them, and the search for a cold product state."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import softmax

from monitor_service import InvalidInputError
from monitor_service.model.config import start_pairs
from sampler_adapters.physics.numerics import Operators, Values
from sampler_adapters.physics.operators.hamiltonian import Hamiltonian
from sampler_adapters.physics.operators.paulis import Term
from sampler_adapters.physics.operators.system import mixture
from sampler_adapters.physics.parsers.files import read_state

Vectors = NDArray[np.complex128]
# A term as one of its spins feels it: the axis, the coefficient, and the qubit and the axis of each other factor.
_Pull = tuple[int, float, list[tuple[int, int]]]

# A dense matrix can have 4^n terms, which is too many to search among.
_MOST_SEARCHED_TERMS = 20_000

_TRIES = 8
_MOST_SWEEPS = 50
# A basis state lies in one sector of most conserved quantities, where a tilted one spreads over them as a hot start
# does, and would hide a trap. So it is taken if it gets this share of the way down that the best product state does.
_BASIS_SHARE = 0.4


@dataclass(frozen=True, eq=False)
class Start:
    """How each shot, or a chain, begins. With neither `spins` nor `state`, it is a random state each time.

    Attributes:
        name: The start's name in a run.
        energy: The start's mean energy, if that is known.
        spins: For a product state, each qubit's Bloch vector, which a circuit prepares with one layer.
        state: For any other state, a vector or a density matrix in the computational basis.
        in_basis: For a random state, whether it is a basis state and not Haar-random. Both average to I/d.
    """

    name: str
    energy: float | None = None
    spins: Values | None = None
    state: Operators | None = None
    in_basis: bool = False

    @property
    def angles(self) -> Values:
        """The polar and the azimuthal angle of each spin."""
        assert self.spins is not None
        x, y, z = self.spins.T
        return np.column_stack([np.arccos(z.clip(-1, 1)), np.arctan2(y, x)])

    @cached_property
    def dense(self) -> Operators | None:
        """The state as a vector or a density matrix. None stands for the maximally mixed state."""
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
    """The start of a state vector or a density matrix, which is checked. None gives Haar-random states."""
    if start is None or isinstance(start, Start):
        return start or Start("haar")
    mixture(start, dimension)
    return Start("given", state=np.asarray(start))


def listed_starts(given: Any) -> list[tuple[Any, str | None]]:
    """The `given` and the `name` of `start_of` for each start in "hot,cold", in a list, or in a mapping from names."""
    entries = start_pairs(given)
    if isinstance(given, Mapping):
        return [(state, name) for name, state in entries]
    if isinstance(given, str) and any(energy is not None for _, energy in entries):
        raise InvalidInputError(
            "a sampler knows its starts' energies; give names alone, as in hot,cold", field="starts"
        )
    # A saved configuration has each name with its energy, which the sampler works out again.
    states = [each[0] if isinstance(each, tuple) and isinstance(each[0], str) else each for each in entries]
    return [
        (state, None if isinstance(state, str | PathLike | Start) else f"start {number}")
        for number, state in enumerate(states, 1)
    ]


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
    if word == "gibbs" and beta < math.inf:
        return np.asarray(vectors * softmax(-beta * (energies - energies[0])) @ vectors.conj().T)
    # A degenerate level is mixed evenly, so that the choice of a basis in it does not matter.
    gaps = np.abs(energies - energies[-1 if word == "top" else 0])
    level = vectors[:, gaps <= 1e-11 * np.abs(energies).max()]
    return np.asarray(level @ level.conj().T / level.shape[1])


def product_energy(terms: list[Term], spins: Values) -> float:
    """The energy of the product state with these Bloch vectors, one in each row."""
    return sum(_expectation(term, spins) for term in terms)


def cold_spins(terms: list[Term], qubits: int) -> Values:
    """The Bloch vectors of a product state of low energy. They are the same every time."""
    hot = product_energy(terms, np.zeros((qubits, 3)))
    basis = _search([term for term in terms if not term.letters.strip("Z")], qubits, along_z=True)
    tilted = _search(terms, qubits, along_z=False)
    is_enough = hot - product_energy(terms, basis) >= _BASIS_SHARE * (hot - product_energy(terms, tilted))
    return basis if is_enough else tilted


def _search(terms: list[Term], qubits: int, *, along_z: bool) -> Values:
    """Turns each spin against the field that the others make, until none moves."""
    on_qubit: list[list[_Pull]] = [[] for _ in range(qubits)]
    for term in terms:
        factors = [(qubit, "XYZ".index(letter)) for letter, qubit in zip(term.letters, term.qubits, strict=True)]
        for at, (qubit, axis) in enumerate(factors):
            on_qubit[qubit].append((axis, term.coefficient, factors[:at] + factors[at + 1 :]))
    active = [qubit for qubit in range(qubits) if on_qubit[qubit]]
    outer = [qubit for qubit in active if qubit]
    rng, found = np.random.default_rng(0), []
    for attempt in range(_TRIES):
        spins = rng.normal(size=(qubits, 3)) * ([0, 0, 1] if along_z else 1)
        spins /= np.linalg.norm(spins, axis=1, keepdims=True)
        order = active
        if attempt < _TRIES // 2:
            # From one spin outwards, which leaves no domain wall where the bonds are not frustrated.
            spins[0] *= (-1) ** attempt * np.sign(spins[0, 2])
            spins[outer] *= 1e-3
            order = [*outer, 0]
        for _ in range(_MOST_SWEEPS):
            # Python's own floats are several times as quick as arrays of three.
            rows = spins.tolist()
            for qubit in order:
                rows[qubit] = _turned(rows[qubit], on_qubit[qubit], rows)
            before, spins = spins, np.array(rows)
            if np.abs(spins - before).max() < 1e-4:
                break
        found.append(spins)
    return min(found, key=lambda spins: round(product_energy(terms, spins), 9))


def _turned(spin: list[float], pulls: list[_Pull], spins: list[list[float]]) -> list[float]:
    """The unit vector against the field on a spin, or along the spin if there is no field."""
    field = [0.0, 0.0, 0.0]
    for axis, value, others in pulls:
        for other, other_axis in others:
            value *= spins[other][other_axis]
        field[axis] += value
    x, y, z = (-field[0], -field[1], -field[2]) if any(field) else spin
    # The field of a long string can be 1e-200, whose square is 0. Scaling by a power of two first rounds nothing.
    shift = -math.frexp(max(abs(x), abs(y), abs(z)))[1]
    scaled = np.array([math.ldexp(x, shift), math.ldexp(y, shift), math.ldexp(z, shift)])
    turned: list[float] = (scaled / math.sqrt(scaled.dot(scaled))).tolist()
    return turned


def _expectation(term: Term, spins: Values) -> float:
    value = term.coefficient
    for letter, qubit in zip(term.letters, term.qubits, strict=True):
        value *= spins.item(qubit, "XYZ".index(letter))
    return value
