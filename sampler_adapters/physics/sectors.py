"""Where starts lie among the sectors of a quantity, and a start that lies where they do not."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import svd

from sampler_adapters.physics.numerics import Operators, Values
from sampler_adapters.physics.operators.hamiltonian import Hamiltonian
from sampler_adapters.physics.operators.paulis import Term
from sampler_adapters.physics.starts import Start, cold_spins, product_energy

SECTOR = "sector"

# Starts show a quantity if their means differ by this share of its span. That is four times the default tolerance.
_SHOWN = 0.2
# A smaller variance, in units of the span squared, is that of a state within one sector.
_SHARP = 1e-7
_MOST_FLIPS, _MOST_BASIS_STATES = 8, 128


class Spread(NamedTuple):
    """A quantity's means in some starts, and whether each of them lies within one sector."""

    operator: Hamiltonian
    span: float
    means: list[float]
    are_sharp: bool

    @property
    def gap(self) -> float:
        """How far apart the means are, as a share of the span."""
        return (max(self.means) - min(self.means)) / self.span

    @property
    def is_one_sector(self) -> bool:
        return self.are_sharp and self.gap**2 < _SHARP

    @property
    def is_hidden(self) -> bool:
        """Whether the starts would agree on the quantity even if it never changed, though not by the user's design."""
        return self.gap < _SHOWN and not self.are_sharp

    def including(self, start: Start) -> "Spread":
        """The spread of one more start. `are_sharp` is then about that start alone."""
        mean, variance = _moments(self.operator, start)
        return self._replace(means=[*self.means, mean], are_sharp=variance < _SHARP * self.span**2)


def spread_of(operator: Hamiltonian, starts: Sequence[Start]) -> Spread:
    """The operator is a projector's matrix, or Pauli terms: a sum of one-qubit Paulis, or one whose square is 1."""
    if (fields := _fields(operator)) is not None:
        span = 2 * float(np.linalg.norm(fields, axis=1).sum())
    else:
        span = 2.0 if operator.is_of_terms else 1.0
    means, variances = zip(*(_moments(operator, start) for start in starts), strict=True)
    return Spread(operator, span, list(means), max(variances) < _SHARP * span**2)


def sector_start(
    hamiltonian: Hamiltonian, starts: Sequence[Start], hidden: Sequence[Spread], kept: Sequence[Spread]
) -> list[Start]:
    """One start of low energy that shows as many hidden quantities as it can, or none if it can show none.

    Args:
        kept: Quantities in which the starts share one sector. The new start lies in that sector too.
    """
    if not hidden or any(start.name == SECTOR for start in starts):
        return []

    def shown(start: Start) -> int:
        if not all(each.including(start).is_one_sector for each in kept):
            return 0
        return sum(spread.are_sharp and spread.gap >= _SHOWN for spread in (each.including(start) for each in hidden))

    products = [
        Start(SECTOR, float(product_energy(hamiltonian.terms, spins)), spins=spins)
        for spins in _product_states(hamiltonian, starts, hidden, kept)
    ]
    best = max(sorted(products, key=lambda start: round(start.energy or 0.0, 9)), key=shown, default=None)
    if best is not None and shown(best):
        return [best]
    if not hamiltonian.is_small:
        return []
    candidates = (*_basis_states(hamiltonian), _lowest_state(hamiltonian, hidden, kept))
    return next(([start] for start in candidates if shown(start)), [])


def _fields(operator: Hamiltonian) -> Values | None:
    """For a sum of one-qubit Paulis, the coefficients of X, Y and Z on each qubit."""
    if not operator.is_of_terms or any(len(term.qubits) != 1 for term in operator.terms):
        return None
    fields = np.zeros((operator.width, 3))
    for letter, (qubit,), size in operator.terms:
        fields[qubit, "XYZ".index(letter)] = size
    return fields


def _moments(operator: Hamiltonian, start: Start) -> tuple[float, float]:
    """The mean and the variance of an operator that `spread_of` takes."""
    if operator.is_of_terms and start.state is None:
        spins = np.zeros((operator.width, 3)) if start.spins is None else start.spins
        value = float(product_energy(operator.terms, spins))
        if (fields := _fields(operator)) is None:
            return value, 1 - value**2
        return value, float((fields**2).sum() - (np.vecdot(fields, spins) ** 2).sum())
    matrix, state = operator.matrix, start.dense
    if state is None:
        mean, square = matrix.trace() / len(matrix), np.vdot(matrix, matrix) / len(matrix)
    elif state.ndim == 1:
        mean, square = np.vdot(state, image := matrix @ state), np.vdot(image, image)
    else:
        mean, square = np.vdot(matrix, state), np.vdot(matrix, matrix @ state)
    return float(mean.real), float(square.real - mean.real**2)


def _axes(operator: Hamiltonian) -> Values | None:
    """A direction for each qubit, or 0 for any, along which a product state lies in one sector of a sum or a string."""
    if (fields := _fields(operator)) is not None:
        lengths = np.linalg.norm(fields, axis=1, keepdims=True)
        return np.asarray(fields / np.where(lengths, lengths, 1))
    if not operator.is_of_terms or len(operator.terms) > 1:
        return None
    axes = np.zeros((operator.width, 3))
    axes[list(operator.terms[0].qubits), ["XYZ".index(letter) for letter in operator.terms[0].letters]] = 1
    return axes


def _product_states(
    hamiltonian: Hamiltonian, starts: Sequence[Start], hidden: Sequence[Spread], kept: Sequence[Spread]
) -> Iterator[Values]:
    """Spins along the axes of as many quantities as agree on them, with some choices of their signs."""
    if not hamiltonian.qubits or all(_axes(each.operator) is None for each in hidden):
        return
    axes = np.zeros((hamiltonian.qubits, 3))
    for own in (_axes(each.operator) for each in (*kept, *hidden)):
        if own is not None and np.allclose(np.cross(axes, own), 0):
            axes = np.where(axes.any(axis=1, keepdims=True), axes, own)
    is_fixed = np.asarray(axes.any(axis=1))
    low = _low_spins(hamiltonian.terms, axes)
    signs = np.where(np.vecdot(low, axes) < 0, -1.0, 1.0)
    choices = [signs, np.ones(len(axes)), -np.ones(len(axes))]
    # The signs of the given starts keep their sector, and one flip changes a string's.
    choices += [np.where(np.vecdot(each.spins, axes) < -1e-9, -1.0, 1.0) for each in starts if each.spins is not None]
    choices += [np.where(np.arange(len(axes)) == at, -signs, signs) for at in np.flatnonzero(is_fixed)[:_MOST_FLIPS]]
    for choice in choices:
        yield np.where(is_fixed[:, None], choice[:, None] * axes, low)


def _low_spins(terms: list[Term], axes: Values) -> Values:
    """A product state of low energy, in which each spin that has an axis lies along it or against it."""
    is_fixed = np.asarray(axes.any(axis=1))
    # On such a spin, each Pauli has the mean of its component of the axis times Z.
    reduced = []
    for letters, qubits, size in terms:
        pairs = list(zip(letters, qubits, strict=True))
        factor = np.prod([axes[qubit, "XYZ".index(letter)] for letter, qubit in pairs if is_fixed[qubit]])
        reduced.append(("".join("Z" if is_fixed[qubit] else letter for letter, qubit in pairs), qubits, size * factor))
    spins = cold_spins(Hamiltonian(reduced, len(axes)).terms, len(axes))
    return np.where(is_fixed[:, None], np.where(spins[:, 2:] < 0, -axes, axes), spins)


def _basis_states(hamiltonian: Hamiltonian) -> Iterator[Start]:
    """The lowest states of the computational basis, from the lowest up."""
    energies = hamiltonian.matrix.diagonal().real
    for index in energies.round(9).argsort(kind="stable")[:_MOST_BASIS_STATES].tolist():
        if hamiltonian.qubits is None:
            yield Start(SECTOR, float(energies[index]), state=np.eye(1, len(energies), index)[0])
        else:
            bits = index >> np.arange(hamiltonian.qubits) & 1
            yield Start(SECTOR, float(energies[index]), spins=np.outer(1 - 2 * bits, [0.0, 0.0, 1.0]))


def _lowest_state(hamiltonian: Hamiltonian, hidden: Sequence[Spread], kept: Sequence[Spread]) -> Start:
    """The state of least energy within the kept sectors, and within a far sector of each hidden quantity in turn."""
    basis: Operators = np.eye(len(hamiltonian.matrix))
    for spread in (*kept, *hidden):
        matrix, mean = spread.operator.matrix, spread.means[0]
        values = np.unique(np.linalg.eigvalsh(matrix).round(9))
        far = [value for value in values.tolist() if abs(value - mean) >= _SHOWN * spread.span]
        sectors = [_within(basis, matrix, value) for value in (far if spread.is_hidden else [mean])]
        if sectors := [each for each in sectors if each.size]:
            basis = min(sectors, key=lambda each: round(_ground(hamiltonian, each)[0], 9))
    energy, state = _ground(hamiltonian, basis)
    return Start(SECTOR, energy, state=state)


def _within(basis: Operators, matrix: Operators, value: float) -> Operators:
    """The part of a subspace in which the matrix has this eigenvalue."""
    _, misses, directions = svd(matrix @ basis - value * basis, full_matrices=False)
    return np.asarray(basis @ directions[misses < 1e-5].conj().T)


def _ground(hamiltonian: Hamiltonian, basis: Operators) -> tuple[float, Operators]:
    energies, vectors = np.linalg.eigh(basis.conj().T @ hamiltonian.matrix @ basis)
    return float(energies[0]), basis @ vectors[:, 0]
