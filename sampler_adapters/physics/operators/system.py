"""A small system as checked matrices: its Hamiltonian, the operators that couple it to the bath, and its states."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from monitor_service import InvalidInputError

# One copy of the default couplings takes 0.7 GiB at 11 qubits, and 3 GiB at 12. The simulator needs nearly four.
MAX_QUBITS = 11
# Up to this size a matrix is cheap, so it is made wherever it helps. Beyond it, only the simulator needs one.
SMALL_QUBITS = 9
# The rounding of a product of a few matrices of dimension 512, in single precision.
_SINGLE_PRECISION = 1e-5

_SLACK = 1e-6


@dataclass(frozen=True, init=False, eq=False)
class System:
    """What a sampler acts on. It holds read-only copies of its matrices, in the computational basis.

    Args:
        hamiltonian: H, a Hermitian matrix, real or complex.
        couplings: The operators A_a, of the same shape. The adjoint of each must be among them.
        labels: A name for each coupling. An event's `label` is an index into these.

    >>> System([[1, 0], [0, -1]], [[[0, 1], [1, 0]]], ["X0"]).dimension
    2
    """

    hamiltonian: NDArray[np.inexact[Any]]
    couplings: NDArray[np.inexact[Any]]
    labels: tuple[str, ...]

    def __init__(self, hamiltonian: ArrayLike, couplings: ArrayLike, labels: Sequence[str]) -> None:
        object.__setattr__(self, "hamiltonian", _mended(finite_array("hamiltonian", hamiltonian)))
        object.__setattr__(self, "couplings", _mended(finite_array("couplings", couplings)))
        object.__setattr__(self, "labels", tuple(labels))
        self._check_shapes()
        self._check_adjoints()

    @property
    def dimension(self) -> int:
        return len(self.hamiltonian)

    def _check_shapes(self) -> None:
        shape = self.hamiltonian.shape
        if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
            raise InvalidInputError(f"hamiltonian has shape {shape}; it must be a square matrix", field="hamiltonian")
        check_dimension(self.dimension)
        if self.couplings.shape[1:] != shape or len(self.couplings) == 0:
            raise InvalidInputError(
                f"couplings has shape {self.couplings.shape}; it must be one or more matrices of shape {shape}",
                field="couplings",
            )
        if not len(self.couplings) == len(self.labels) == len(set(self.labels)):
            raise InvalidInputError(
                f"labels must give each of the {len(self.couplings)} couplings a name of its own", field="labels"
            )

    def _check_adjoints(self) -> None:
        if not _is_close(self.hamiltonian, self.hamiltonian.conj().T):
            raise InvalidInputError("hamiltonian is not Hermitian", field="hamiltonian")
        for label, coupling in zip(self.labels, self.couplings, strict=True):
            adjoint = coupling.conj().T
            if _is_close(coupling, adjoint):
                continue
            # Counted, because A, A, A† breaks detailed balance just as A alone does.
            if sum(_is_close(coupling, other) - _is_close(adjoint, other) for other in self.couplings):
                raise InvalidInputError(
                    f"coupling {label} is not matched by its adjoint, which detailed balance needs; add it",
                    field="couplings",
                )


def check_dimension(dimension: int) -> None:
    if dimension > 2**MAX_QUBITS:
        raise InvalidInputError(
            f"hamiltonian has dimension {dimension}, too large for memory; the limit is {2**MAX_QUBITS}",
            field="hamiltonian",
        )


def finite_array(field: str, values: ArrayLike) -> NDArray[np.inexact[Any]]:
    """A read-only copy in double precision, complex only if `values` is."""
    if np.ma.is_masked(values):
        raise InvalidInputError(f"{field} has masked entries; fill them in", field=field)
    try:
        given = np.asarray(values)
    except ValueError:
        raise InvalidInputError(f"{field} is ragged; it must be an array of numbers", field=field) from None
    if given.dtype.kind not in "iufc" or not np.isfinite(given).all():
        raise InvalidInputError(f"{field} must hold finite numbers only", field=field)
    array = given.astype(complex if given.dtype.kind == "c" else float)
    array.flags.writeable = False
    return array


def _mended(matrices: NDArray[np.inexact[Any]]) -> NDArray[np.inexact[Any]]:
    """A matrix whose numbers all fit single precision is judged at that precision, and made exactly Hermitian."""
    if matrices.ndim < 2 or matrices.shape[-1] != matrices.shape[-2] or not matrices.size:
        return matrices
    with np.errstate(over="ignore"):
        if (matrices.astype(np.complex64) != matrices).any():
            return matrices
    adjoints = matrices.conj().swapaxes(-1, -2)
    errors, sizes = (np.abs(each).max(axis=(-1, -2), keepdims=True) for each in (matrices - adjoints, matrices))
    return finite_array("matrix", np.where(errors <= _SINGLE_PRECISION * sizes, (matrices + adjoints) / 2, matrices))


def _is_close(first: NDArray[np.inexact[Any]], second: NDArray[np.inexact[Any]]) -> bool:
    return bool(np.abs(first - second).max() <= 1e-10 * np.abs(first).max())


def mixture(start: ArrayLike, dimension: int) -> tuple[NDArray[np.float64], NDArray[np.complex128]]:
    """A state vector or a density matrix, as ρ = Σ p_k |ψ_k⟩⟨ψ_k|: the p_k, and the ψ_k in rows."""
    state = finite_array("start", start).astype(complex)
    if state.shape == (dimension,):
        with np.errstate(over="ignore"):
            norm = np.linalg.norm(state)
        if abs(norm - 1) > _SLACK:
            raise InvalidInputError(f"start has norm {norm:.7g}; a state vector must have norm 1", field="start")
        return np.ones(1), state[None] / norm
    if state.shape != (dimension, dimension):
        raise InvalidInputError(
            f"start has shape {state.shape}; it must be a vector of {dimension} amplitudes, or a density matrix",
            field="start",
        )
    weights, vectors = np.linalg.eigh(state)
    if np.abs(state - state.conj().T).max() > _SLACK or weights[0] < -_SLACK or abs(weights.sum() - 1) > _SLACK:
        raise InvalidInputError("start must be Hermitian and positive, with trace 1", field="start")
    weights = np.maximum(weights, 0)
    return weights / weights.sum(), np.asarray(vectors.T, complex)
