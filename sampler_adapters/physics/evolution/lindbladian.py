"""The generator of the paper's Gibbs sampler."""

import math
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from monitor_service import InvalidInputError
from sampler_adapters.physics.cores import on_all_cores, single_thread
from sampler_adapters.physics.evolution.bands import RatePanels, banded_rate_operator
from sampler_adapters.physics.evolution.dynamics import record_moments
from sampler_adapters.physics.evolution.expansion import Expansion
from sampler_adapters.physics.evolution.jumps import DaviesJumps, FilteredJumps
from sampler_adapters.physics.evolution.transition_rates import Rate, check_reflection, metropolis
from sampler_adapters.physics.numerics import Operators
from sampler_adapters.physics.operators.system import SMALL_QUBITS, System

# Jumps are banded in a system of more than this many levels, whose spectrum is from the least to the most of these
# widths, in σ_E. Narrower ones are faster with the expansion. Its tables, unlike the bands', skip empty stretches.
# The least is no round number, so that rounding cannot put a spectrum of whole numbers on either side.
_MOST_EXPANDED_LEVELS = 32
_LEAST_WIDTH, _MOST_WIDTH = 5.1, 10_001.3
# Beyond this β σ_E most proposals are rejected, so the expansion stays the faster up to a greater width.
_COLD, _LEAST_COLD_WIDTH = 5.1, 12.1
# At a greater β σ_E, every rate is near the least that the bands hold.
_COLDEST_BANDED = 16


class Lindbladian:
    """L(ρ) = -i[B, ρ] + Σ_a ∫ dω γ(ω) Â_a(ω) ρ Â_a(ω)† - {R, ρ} / 2, the paper's Eq. (5).

    Every operator and state is a matrix in the energy eigenbasis.

    Args:
        system: The Hamiltonian and its couplings.
        beta: The inverse temperature.
        sigma_e: The width σ_E of the frequency filter. 0 is the Davies limit.
        rate: γ. The default is Metropolis.

    Attributes:
        center: C = -β σ_E² / 2, about which omega is symmetric in equilibrium.
        energies: The eigenvalues of H, rising.
        eigenvectors: The eigenvectors of H in the computational basis, as columns.
        couplings: The operators A_a.
        gibbs_weights: The Gibbs state's diagonal.
        gibbs_energy: Tr(H ρ_β).
        rate_operator: R = Σ_a ∫ dω γ(ω) Â_a(ω)† Â_a(ω).
        coherent_term: B.
        transition_rate: The Gibbs state's transitions per unit of Lindblad time.

    >>> from sampler_adapters.physics import ising
    >>> lindbladian = Lindbladian(ising(3), beta=1)
    >>> lindbladian.center, round(lindbladian.gibbs_energy, 4), round(lindbladian.transition_rate, 4)
    (-0.5, -0.4793, 0.53)
    """

    @single_thread
    def __init__(self, system: System, *, beta: float, sigma_e: float = 1.0, rate: Rate | None = None) -> None:
        _check(beta, sigma_e)
        self.system = system
        self.beta = float(beta)
        self.sigma_e = float(sigma_e)
        self.rate = rate or metropolis()
        self.center = 0.0 - self.beta * self.sigma_e**2 / 2
        self.energies, self.eigenvectors = np.linalg.eigh(system.hamiltonian)
        self._rate_panels = self._panels_if_banded()
        self.couplings: Operators = (
            _in_basis(system.couplings, self.eigenvectors)
            if self._rate_panels
            else self.eigenvectors.conj().T @ system.couplings @ self.eigenvectors
        )
        bohr_frequencies = self.energies[:, None] - self.energies

        # An infinite product is harmless here: exp and tanh have the right limits.
        with np.errstate(over="ignore"):
            exponents = self.beta * bohr_frequencies
        boltzmann = np.exp(-exponents[:, 0])
        self.gibbs_weights: NDArray[np.float64] = boltzmann / boltzmann.sum()
        self.gibbs_energy = float(self.gibbs_weights @ self.energies)

        panels = self._rate_panels
        if self.rate.name == "custom":
            offsets = self.sigma_e * (panels.nodes.ravel() - panels.center) if panels else self.jumps.offsets
            check_reflection(self.rate, np.abs(offsets), self.beta, self.center)
        self.rate_operator: Operators = (
            banded_rate_operator(self.couplings, bohr_frequencies[:, 0] / self.sigma_e, panels)
            if panels
            else self.label_rates.sum(axis=0)
        )
        # In the Davies limit R commutes with H, and B vanishes.
        tilt = np.tanh(exponents / 4) if self.sigma_e else 0.0
        self.coherent_term: NDArray[np.complex128] = np.asarray(0.5j * tilt * self.rate_operator, complex)
        self.transition_rate = float(self.gibbs_weights @ self.rate_operator.diagonal().real)

    def _panels_if_banded(self) -> RatePanels | None:
        """The rate's panels, if the system is simulated with banded jumps and not with the expansion."""
        dimension, width = len(self.energies), np.ptp(self.energies) / self.sigma_e if self.sigma_e else math.inf
        is_possible = width < _MOST_WIDTH and self.beta * self.sigma_e <= _COLDEST_BANDED
        least_width = _LEAST_COLD_WIDTH if self.beta * self.sigma_e > _COLD else _LEAST_WIDTH
        if dimension > 2**SMALL_QUBITS:
            if not is_possible:
                raise InvalidInputError(
                    f"sigma_e is {self.sigma_e:g}; beyond {SMALL_QUBITS} qubits it must be above 0, at least "
                    f"{np.ptp(self.energies) / 1e4:.3g} for this spectrum, and at most {_COLDEST_BANDED} / beta",
                    field="sigma_e",
                )
        elif not (is_possible and dimension > _MOST_EXPANDED_LEVELS and width > least_width):
            return None
        return RatePanels(self.rate, beta=self.beta, sigma_e=self.sigma_e, width=width)

    @cached_property
    @single_thread
    def jumps(self) -> FilteredJumps | DaviesJumps:
        """The operators √γ(ω) Â_a(ω), in a compact form that is not part of the public API."""
        if not self.sigma_e:
            return DaviesJumps(self.couplings, self.energies, beta=self.beta, rate=self.rate)
        bohr_frequencies = self.energies[:, None] - self.energies
        expansion = Expansion(bohr_frequencies, beta=self.beta, sigma_e=self.sigma_e, rate=self.rate)
        return FilteredJumps(self.couplings, bohr_frequencies, expansion)

    @cached_property
    @single_thread
    def label_rates(self) -> Operators:
        """R_a = ∫ dω γ(ω) Â_a(ω)† Â_a(ω), by a."""
        return self.jumps.rate_operators()

    def apply(self, state: Operators) -> Operators:
        """L(ρ), for a Hermitian ρ."""
        drift = (-1j * self.coherent_term - self.rate_operator / 2) @ state
        return np.asarray(self.jumps.transfer(state) + drift + drift.conj().T)

    @property
    def gibbs_state(self) -> Operators:
        """ρ_β. Like a starting state, and unlike the operators here, it is in the computational basis."""
        return np.asarray(self.eigenvectors * self.gibbs_weights @ self.eigenvectors.conj().T)

    @property
    def marginal_covariance(self) -> NDArray[np.float64]:
        """Λ*, the covariance of (ω, (ω - C)³) in equilibrium."""
        weights = self.jumps.record(np.diag(self.gibbs_weights))
        if not weights.sum() > 1e-300:
            raise InvalidInputError(
                "the Gibbs state makes no transitions, so it has no record; lower beta", field="beta"
            )
        return record_moments(self.jumps.offsets, weights, 0.0)[1]

    def equilibrium_density(self, omega: ArrayLike) -> NDArray[np.float64]:
        """π(ω) at some points. In the Davies limit it is the probability of each, 0 off the Bohr frequencies."""
        u = np.asarray(omega, float) - self.center
        if not self.sigma_e:
            matches = np.isclose(u[..., None], self.jumps.offsets, rtol=0, atol=1e-9 * np.abs(self.energies).max())
            return np.asarray(matches @ self.jumps.record(np.diag(self.gibbs_weights)) / self.transition_rate)
        strengths = ((np.abs(self.couplings) ** 2).sum(axis=0) * self.gibbs_weights).ravel()
        frequencies = (self.energies[:, None] - self.energies).ravel()
        log_rates = self.rate.log(u.ravel(), self.beta, self.center)
        values = [
            strengths @ np.exp(log_rate - ((self.center + point - frequencies) / self.sigma_e) ** 2 / 2)
            for point, log_rate in zip(u.ravel(), log_rates, strict=True)
        ]
        return np.reshape(values, u.shape) / (self.sigma_e * math.sqrt(2 * math.pi) * self.transition_rate)

    @property
    def settings(self) -> dict[str, Any]:
        """The fields of `RunConfig` that this sampler fixes: its target, its labels and its rate."""
        settings = {"beta": self.beta, "sigma_e": self.sigma_e, "labels": self.system.labels, "rate": self.rate.name}
        if self.rate.name != "custom":
            return settings | {"rate_width": self.rate.width}
        if not self.sigma_e:
            # Any value serves: with no exchange omega is always 0, which the monitor sees for itself.
            return settings | {"no_exchange_variance": float(np.finfo(float).tiny)}
        frozen = Expansion(np.zeros(1), beta=self.beta, sigma_e=self.sigma_e, rate=self.rate)
        variance = (frozen.weights * frozen.basis[..., 0] ** 2 * frozen.nodes**2).sum()
        return settings | {"no_exchange_variance": float(variance)}


class ExpandedLindbladian(Lindbladian):
    """Is never simulated with banded jumps, so a seed gives the record that it gave in release 0.2."""

    def _panels_if_banded(self) -> None:
        return None


def _in_basis(couplings: Operators, vectors: Operators) -> Operators:
    """V† A V for each coupling. Most couplings are sparse, which saves one of the two products."""
    turned, adjoint = np.empty(couplings.shape, np.result_type(couplings, vectors)), vectors.conj().T

    def turn(label: int) -> None:
        coupling = couplings[label]
        is_sparse = np.count_nonzero(coupling) < coupling.size // 64
        turned[label] = adjoint @ ((sparse.csr_array(coupling) if is_sparse else coupling) @ vectors)

    on_all_cores(turn, range(len(couplings)))
    return turned


def _check(beta: float, sigma_e: float) -> None:
    if not isinstance(beta, Real) or not 0 <= beta < math.inf:
        raise InvalidInputError(f"beta is {beta!r}; it must be a finite number, 0 or more", field="beta")
    # The upper limit keeps omega within what an event can hold.
    if not isinstance(sigma_e, Real) or not (sigma_e == 0 or 1e-30 <= sigma_e <= 1e30):
        raise InvalidInputError(f"sigma_e is {sigma_e!r}; it must be 0, or from 1e-30 to 1e30", field="sigma_e")
    if math.isinf(float(beta) * float(sigma_e) ** 2):
        raise InvalidInputError(f"beta is {beta:g}, so large that beta * sigma_e² overflows", field="beta")
