"""The energy that is measured at the end of a shot."""

from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from monitor_service import GroupBatch, InvalidInputError
from sampler_adapters.bits.fields import Count, Frozen
from sampler_adapters.physics.operators.paulis import Basis, Term


class EnergyReadout(Frozen):
    """How the bits of a last register give the energy.

    The sets of parameters take the bases in turn, and a group has shots in every basis.

    Attributes:
        name: The register's.
        constant: The coefficient of the identity.
        bases: For each, its terms: a coefficient, and the clbits whose parity gives its sign.
    """

    name: str
    constant: float = 0.0
    bases: Annotated[tuple[tuple[tuple[float, tuple[Count, ...]], ...], ...], Field(min_length=1)]

    @classmethod
    def of(cls, name: str, terms: list[Term], bases: list[Basis]) -> Self:
        listed = tuple(tuple((term.coefficient, term.qubits) for term in basis.terms) for basis in bases)
        return cls(name=name, constant=sum(term.coefficient for term in terms if not term.qubits), bases=listed)

    def shares(self, bits: NDArray[np.bool_]) -> NDArray[np.float64]:
        """By set of parameters and shot, the part of the energy that its basis measures."""
        if len(bits) % len(self.bases):
            raise InvalidInputError(
                f"the bits have {len(bits)} sets of parameters, and the energy needs a multiple of {len(self.bases)}, "
                "one for each basis"
            )
        shares = np.zeros(bits.shape[:2])
        for number, terms in enumerate(self.bases):
            chosen = slice(number, None, len(self.bases))
            for coefficient, clbits in terms:
                is_odd = np.logical_xor.reduce(bits[chosen][..., list(clbits)], axis=-1)
                shares[chosen] += np.where(is_odd, -coefficient, coefficient)
        return shares

    def joined(self, parts: GroupBatch, shares: NDArray[np.float64]) -> GroupBatch:
        """From groups that take the bases in turn, each with its mean share, to groups that have every basis."""
        bases = len(self.bases)
        size, shots, share = (column.reshape(-1, bases).sum(axis=1) for column in (parts.size, parts.shots, shares))
        return parts.replace(size=size, shots=shots, depth=parts.depth[::bases], energy=self.constant + share)
