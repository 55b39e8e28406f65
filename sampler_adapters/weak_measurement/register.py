"""The register that holds a time, and after a Fourier transform a frequency."""

import math
from numbers import Integral, Real
from typing import Self

import numpy as np
from numpy.typing import NDArray

from monitor_service import InvalidInputError
from sampler_adapters.physics import Lindbladian, Rate, metropolis

MAX_REGISTER_QUBITS = 8
# Only to keep C and the phases within floating point. A grid stops covering the spectrum long before.
_COLDEST = 1e3


class FrequencyRegister:
    """N = 2^qubits frequencies σ_E √(4π/N) apart, a spacing that cuts the window off equally in time and frequency.

    Args:
        midpoint: The middle of the grid. By default it is C, so that the grid has the record's own symmetry.
        rate: γ. The default is Metropolis.

    Attributes:
        center: C = -β σ_E² / 2.
        omega: The frequency of each value of the register, rising.
        times: Its time, rising and symmetric about 0.
        window: f(t), of norm 1.
        rates: γ(ω).
        fourier: exp(-iωt) / √N, by ω and t.

    >>> FrequencyRegister(2, beta=1).omega.round(2)
    array([-3.16, -1.39,  0.39,  2.16])
    """

    def __init__(
        self, qubits: int, *, beta: float, sigma_e: float = 1.0, midpoint: float | None = None, rate: Rate | None = None
    ) -> None:
        _check(qubits, beta, sigma_e, midpoint)
        self.qubits, self.beta, self.sigma_e = int(qubits), float(beta), float(sigma_e)
        self.center = 0.0 - self.beta * self.sigma_e**2 / 2
        size = 2**self.qubits
        offsets = (np.arange(size) - (size - 1) / 2) * math.sqrt(math.pi / size)
        self.omega: NDArray[np.float64] = (self.center if midpoint is None else midpoint) + 2 * self.sigma_e * offsets
        self.times: NDArray[np.float64] = offsets / self.sigma_e
        window = np.exp(-(offsets**2))
        self.window: NDArray[np.float64] = window / np.linalg.norm(window)
        log_rates = (rate or metropolis()).log(self.omega - self.center, self.beta, self.center)
        # Rounding can put a rate just above 1, and the errors take the root of 1 - γ.
        self.rates: NDArray[np.float64] = np.exp(np.minimum(log_rates, 0))
        if not self.rates.any():
            raise InvalidInputError("the rate is 0 at every frequency of the register", field="rate")
        self.fourier: NDArray[np.complex128] = np.exp(-1j * np.outer(self.omega, self.times)) / math.sqrt(size)

    @classmethod
    def of(cls, lindbladian: Lindbladian, qubits: int) -> Self:
        """With a Lindbladian's β, σ_E and rate."""
        if not lindbladian.sigma_e:
            raise InvalidInputError(
                "sigma_e is 0, and no finite register resolves the Davies limit; raise it, or leave the register out",
                field="sigma_e",
            )
        return cls(qubits, beta=lindbladian.beta, sigma_e=lindbladian.sigma_e, rate=lindbladian.rate)

    @property
    def no_exchange_variance(self) -> float:
        """The mean of (ω - C)² on this grid, for a coupling that commutes with H."""
        weights = self.rates / self.rates.max() * np.abs(self.fourier @ self.window) ** 2
        return float(np.average((self.omega - self.center) ** 2, weights=weights))


def _check(qubits: int, beta: float, sigma_e: float, midpoint: float | None) -> None:
    # One qubit gives the two values C ± u, whose moments cannot tell an exchange of energy from none.
    if not isinstance(qubits, Integral) or not 2 <= qubits <= MAX_REGISTER_QUBITS:
        raise InvalidInputError(
            f"register_qubits is {qubits!r}; it must be a whole number from 2 to {MAX_REGISTER_QUBITS}",
            field="register_qubits",
        )
    if not isinstance(beta, Real) or not 0 <= beta < math.inf:
        raise InvalidInputError(f"beta is {beta!r}; it must be a finite number, 0 or more", field="beta")
    if not isinstance(sigma_e, Real) or not 1e-30 <= sigma_e <= 1e30:
        raise InvalidInputError(f"sigma_e is {sigma_e!r}; it must be positive, from 1e-30 to 1e30", field="sigma_e")
    if float(beta) * float(sigma_e) > _COLDEST:
        raise InvalidInputError(f"beta * sigma_e is over {_COLDEST:g}; lower either of them", field="beta")
    if midpoint is not None and not (isinstance(midpoint, Real) and math.isfinite(midpoint)):
        raise InvalidInputError(f"midpoint is {midpoint!r}; it must be a finite number", field="midpoint")
