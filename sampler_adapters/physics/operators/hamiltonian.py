"""A Hamiltonian, held as Pauli strings or as a matrix, and converted to the other form on demand."""

import hashlib
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np

from monitor_service import InvalidInputError
from sampler_adapters.physics.numerics import Operators
from sampler_adapters.physics.operators.paulis import (
    Term,
    collected,
    local_couplings,
    pauli_sum,
    sparse_form,
    terms_of_matrix,
    uniform_couplings,
)
from sampler_adapters.physics.operators.system import MAX_QUBITS, SMALL_QUBITS, System, finite_array


class Hamiltonian:
    """A sum of Pauli strings of any size, or a matrix. Qubit 0 is the lowest bit, and the last letter of a string.

    Samplers take anything that `as_hamiltonian` does, so few programs make one themselves.

    Args:
        terms: Each as its letters, their qubits and its coefficient, as in `("ZZ", (0, 1), -1.0)`.
        qubits: By default, as many as the terms reach.
        description: The Hamiltonian's name in a run's tags. By default, a digest of its content.

    Attributes:
        qubits: None for a matrix whose dimension is no power of two.
        is_of_terms: Whether it was given as Pauli strings, and not as a matrix.
        may_be_wider: Whether its source numbers the qubits that it acts on, and does not say how many there are.
        family: The name of the built-in model that it is, if it is one.
        device_qubits: For a model on a device's own graph, the device's qubit for each of its own.

    >>> Hamiltonian([("ZZ", (0, 1), -1.0), ("X", (99,), 0.5)]).qubits
    100
    """

    def __init__(
        self, terms: Iterable[tuple[str, Iterable[int], complex]], qubits: int | None = None, *, description: str = ""
    ) -> None:
        parts = [(letters, tuple(places), coefficient) for letters, places, coefficient in terms]
        reached = 1 + max((max(places, default=0) for _, places, _ in parts), default=0)
        if qubits is not None and qubits < reached:
            raise InvalidInputError(f"the terms reach qubit {reached - 1}, and qubits is {qubits}", field="qubits")
        self.qubits: int | None = qubits or reached
        self.may_be_wider = qubits is None
        self.family: str | None = None
        self.device_qubits: tuple[int, ...] | None = None
        self._terms: list[Term] | None = collected(parts)
        self._matrix: Operators | None = None
        self.is_of_terms = True
        self._couplings: tuple[Operators, Iterable[str]] | None = None
        self._description = description

    @classmethod
    def of_matrix(cls, matrix: Any, *, description: str = "") -> Self:
        """Make a Hamiltonian of a Hermitian matrix, or of a `System`, whose couplings are kept."""
        made = cls([], 1, description=description)
        if isinstance(matrix, System):
            made._matrix, made._couplings = matrix.hamiltonian, (matrix.couplings, matrix.labels)
        else:
            checked = finite_array("hamiltonian", matrix)
            made._matrix = System(checked, [np.zeros_like(checked)], ["none"]).hamiltonian
        dimension = len(made._matrix)
        is_of_qubits = dimension > 1 and not dimension & (dimension - 1)
        made._terms, made.qubits = None, dimension.bit_length() - 1 if is_of_qubits else None
        made.is_of_terms = False
        return made

    @property
    def is_small(self) -> bool:
        """Whether the system is analysed as a matrix: it was given as one, or its matrix is cheap."""
        return not self.is_of_terms or self.width <= SMALL_QUBITS

    def check_is_small(self) -> None:
        """Refuse a system that is too large for exact evolution and for the paper's circuits."""
        self._check_qubits(SMALL_QUBITS)

    def _check_qubits(self, most: int) -> None:
        if (qubits := self.qubits or (len(self.matrix) - 1).bit_length()) > most:
            raise InvalidInputError(
                f"this needs a matrix of {qubits} qubits, too large for memory; the limit is "
                f"{most}. System-bath rounds (gibbs-sample bath) take any size",
                field="qubits",
            )

    @property
    def width(self) -> int:
        """The number of qubits. A matrix whose dimension is no power of two is refused."""
        if self.qubits is None:
            raise InvalidInputError(
                f"a dimension of {len(self.matrix)} is not that of qubits, so give the couplings too",
                field="hamiltonian",
            )
        return self.qubits

    @property
    def terms(self) -> list[Term]:
        """The Pauli strings, each once."""
        if self._terms is None:
            self._terms = terms_of_matrix(self.matrix) if self.width else []
        return self._terms

    @property
    def matrix(self) -> Operators:
        """The dense matrix, of up to 11 qubits."""
        if self._matrix is None:
            self._check_qubits(MAX_QUBITS)
            strings = [(term.coefficient, term.string(self.width)) for term in self.terms]
            self._matrix = pauli_sum(strings or [(0, "I" * self.width)])
        return self._matrix

    @cached_property
    def system(self) -> System:
        """The matrix with its couplings, which are by default the paper's: X and Z on each qubit."""
        matrix = self.matrix
        couplings, labels = self._couplings or local_couplings(self.width)
        return System(matrix, couplings, list(labels))

    @property
    def has_local_couplings(self) -> bool:
        if self._couplings is None:
            return True
        if self.qubits is None:
            return False
        couplings, labels = local_couplings(self.qubits)
        return self.system.labels == tuple(labels) and all(map(np.allclose, self.system.couplings, couplings))

    @property
    def description(self) -> str:
        """A name that tells this Hamiltonian from any other, for a run's tags."""
        if self._description:
            return self._description
        if not self.is_small:
            return f"H {_digest(repr(sorted(self.terms)).encode())} on {self.qubits} qubits"
        own = "" if self.has_local_couplings else f", couplings {_digest(self.system.couplings.tobytes())}"
        return f"H {_digest(self.matrix.tobytes())} of dimension {len(self.matrix)}{own}"

    def with_couplings(self, system: System | None) -> "Hamiltonian":
        """A copy with a system's couplings, or for None with all Pauli strings, which meet the uniform prior."""
        if system is None:
            system, words = System(self.matrix, *uniform_couplings(self.width)), "uniform couplings"
        else:
            words = f"couplings {_digest(system.couplings.tobytes())}"
        made = Hamiltonian.of_matrix(system, description=f"{self.description}, {words}")
        made.family = self.family
        return made


def from_strings(pairs: Iterable[Any] | Mapping[str, complex]) -> Hamiltonian:
    """The Hamiltonian of a mapping of strings to coefficients, or of pairs of the two in either order."""
    listed: list[Any] = list(pairs.items() if isinstance(pairs, Mapping) else pairs)
    ordered = [(first, second) if isinstance(first, str) else (second, first) for first, second in listed]
    terms = [(*sparse_form(string), coefficient) for string, coefficient in ordered]
    if len(widths := {len(string) for string, _ in ordered}) != 1:
        raise InvalidInputError("the Pauli strings must all have one length", field="hamiltonian")
    return Hamiltonian(terms, widths.pop())


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:8]
