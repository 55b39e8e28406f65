"""The energy distribution behind a record, by the paper's Theorem 1.

With uniform-prior couplings, a state with the probability p_ε on level ε makes transitions at the rate Σ p_ε G(ω, ε).
A record is normalised, so it is a mixture of the levels' own densities with the weights w_ε ∝ p_ε r_ε, where r_ε is the
level's rate. A fit finds w, the distribution just before a transition; dividing by r gives p, the average over time.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy.special import stdtrit

from monitor_service import EventBatch, GroupBatch, InvalidInputError
from sampler_adapters.physics import Lindbladian
from sampler_adapters.physics.cores import single_thread
from sampler_adapters.physics.numerics import Values, check_fraction
from sampler_adapters.studies.settled import settled_events

# A direction is resolved when the record fixes a unit vector of weights along it to within this.
_RESOLVED = 0.1

_CHUNK = 4096


@dataclass(frozen=True, kw_only=True)
class EnergyDistribution:
    """A non-negative fit, with intervals that hold all at once. Where they are wide, the fit is one of many.

    Attributes:
        energies: The distinct levels, rising, with their `degeneracies` and their `gibbs` probabilities.
        probabilities: p_ε, averaged over the time that `window` describes.
        intervals: The least and the greatest p_ε of any distribution that agrees with the record.
        transition_weights: w_ε, the share of the transitions that leave each level.
        mean_energy: Σ p_ε ε for the fit.
        mean_interval: The range of Σ p_ε ε over the distributions that agree with the record.
        resolved: The directions, of `len(energies) - 1`, that the record fixes to within 0.1.
        level_spacing: The least gap between levels.
        events: The number of events in the window.
    """

    energies: Values
    degeneracies: NDArray[np.int64]
    gibbs: Values
    probabilities: Values
    intervals: Values
    transition_weights: Values
    mean_energy: float
    mean_interval: tuple[float, float]
    resolved: int
    level_spacing: float
    events: int
    window: str


@single_thread
def energy_distribution(
    record: EventBatch | GroupBatch, lindbladian: Lindbladian, *, alpha: float = 0.05, depth: int | None = None
) -> EnergyDistribution:
    """Fits the last 80% of a chain, or the steps (depth/2, depth] of an ensemble, by default its deepest.

    Args:
        record: A chain's events, or an ensemble's groups.
        lindbladian: The sampler that made the record.
        alpha: One minus the confidence of the intervals, which hold all at once.
        depth: The rung of an ensemble to fit.

    Returns:
        The probability of each energy level, with intervals.

    Raises:
        InvalidInputError: If the couplings are not a uniform prior, or no state of this model gives such a record.
    """
    check_fraction("alpha", alpha)
    kernel = LevelKernel(lindbladian)
    omega, unit, window = settled_events(record, 0.2, depth)
    # A direction that could not move its statistic by a tenth of a standard error would only widen the rest.
    strengths = kernel.strengths[kernel.strengths * math.sqrt(len(omega)) > 0.1]
    at_nodes = kernel.statistics(kernel.omega, len(strengths))
    expected = at_nodes.T @ kernel.densities
    means, errors = _means(kernel.statistics(omega, len(strengths)), unit)
    critical = float(stdtrit(unit[-1], 1 - alpha / 2 / len(means)))
    # The second term allows for frequencies so rare that the record has none, and so no variance from them.
    margins = critical * errors + critical**2 / 2 * np.ptp(at_nodes, axis=0) / len(omega) + 1e-9

    misfits = (expected - means[:, None]) / margins[:, None]
    # The misfit is linear in w, so this row sets only the scale of the solution, which is then normalised.
    rows = np.vstack([misfits, np.ones(len(kernel.rates))])
    weights = scipy.optimize.nnls(rows, np.eye(len(means) + 1)[-1], maxiter=10_000)[0]
    probabilities = weights / kernel.rates / (weights / kernel.rates).sum()
    limits = np.vstack([misfits - 1, -misfits - 1]) * (kernel.rates / kernel.rates.max())
    return EnergyDistribution(
        energies=kernel.energies,
        degeneracies=kernel.degeneracies,
        gibbs=kernel.gibbs,
        probabilities=probabilities,
        intervals=np.array([_range(level, limits) for level in np.eye(len(weights))]).clip(0, 1) + 0.0,
        transition_weights=weights / weights.sum(),
        mean_energy=float(probabilities @ kernel.energies),
        mean_interval=_range(kernel.energies, limits),
        resolved=int((margins[: len(strengths)] < _RESOLVED * strengths).sum()),
        level_spacing=float(np.diff(kernel.energies).min()),
        events=len(omega),
        window=window,
    )


def _means(statistics: Values, unit: NDArray[np.int64]) -> tuple[Values, Values]:
    """The means, with standard errors from the scatter between units, since the events within one are correlated."""
    means, units = statistics.mean(axis=0), int(unit[-1]) + 1
    residuals = np.array([np.bincount(unit, column) for column in (statistics - means).T])
    return means, np.sqrt((residuals**2).sum(axis=1) * units / (units - 1)) / len(unit)


def _range(values: Values, limits: Values) -> tuple[float, float]:
    """The least and the greatest `values @ p`, over the distributions p with `limits @ p <= 0`."""
    ends, scale = [], np.abs(values).max()
    for sign in (1, -1):
        costs = sign * values / scale
        best = scipy.optimize.linprog(costs, limits, np.zeros(len(limits)), np.ones((1, len(values))), [1])
        if not best.success or best.x is None:
            raise InvalidInputError(
                "no energy distribution of this model gives such a record; check the Hamiltonian, β, σ_E, the rate "
                "and the couplings against the sampler's"
            )
        ends.append(float(values @ best.x))
    return ends[0], ends[1]


def fit_warnings(fit: EnergyDistribution, sigma_e: float) -> dict[str, str]:
    """What limits the fit, by a code for each."""
    warnings = {}
    if sigma_e > fit.level_spacing:
        warnings["levels_blurred"] = (
            f"σ_E = {sigma_e:g} exceeds the least level spacing, {fit.level_spacing:.3g}, so neighbouring levels "
            "blur together in the record; a smaller σ_E helps far more than a longer record"
        )
    if fit.resolved < len(fit.energies) - 1:
        warnings["underdetermined"] = "many distributions fit this record: trust the ranges, not the fitted values"
    return warnings


class LevelKernel:
    """G(ω, ε) = γ(ω) Σ_ε' Normal(ω; ε' - ε, σ_E²) Tr(Π_ε') / d, and the statistics of ω that best tell levels apart.

    Attributes:
        energies: The distinct levels, with their `degeneracies`, `gibbs` probabilities and transition `rates`.
        omega: Quadrature nodes, or in the Davies limit the Bohr frequencies.
        densities: Each level's normalised record, as weights by node and level.
        strengths: The kernel's singular values, falling: how many spreads a statistic moves for a unit move of weights.
    """

    def __init__(self, lindbladian: Lindbladian) -> None:
        _check_uniform_prior(lindbladian)
        energies = lindbladian.energies
        self._sigma_e, self._center, self._scale = lindbladian.sigma_e, lindbladian.center, np.abs(energies).max()
        level = np.cumsum(np.diff(energies, prepend=-np.inf) > 1e-11 * self._scale) - 1
        if not level[-1]:
            raise InvalidInputError("the Hamiltonian has one level, so there is nothing to fit", field="hamiltonian")
        self.degeneracies = np.bincount(level)
        self.energies: Values = np.bincount(level, energies) / self.degeneracies
        self.gibbs: Values = np.asarray(np.bincount(level, lindbladian.gibbs_weights), float)
        states = (np.diag((level == at) / size) for at, size in enumerate(self.degeneracies))
        weights = np.maximum([lindbladian.jumps.record(state) for state in states], 0).T
        self.rates: Values = weights.sum(axis=0)
        if not self.rates.min() > 1e-300:
            raise InvalidInputError("a level makes no transitions, so no record shows it; lower beta", field="beta")
        self.omega: Values = lindbladian.jumps.offsets + self._center
        self.densities: Values = weights / self.rates

        mixed, scores = self.densities.mean(axis=1), self._scores(self.omega)
        _, values, axes = np.linalg.svd(np.sqrt(mixed)[:, None] * (scores - mixed @ scores), full_matrices=False)
        self.strengths: Values = values[: len(self.energies) - 1]
        self._axes = axes.T
        self._spread = float(np.sqrt(mixed @ (self.omega - self._center) ** 2))

    def statistics(self, omega: Values, directions: int) -> Values:
        """Statistics by event: one for each of the strongest directions, then u and u², which show up a wrong model."""
        axes = self._axes[:, :directions] / self.strengths[:directions]
        scores = [self._scores(omega[at : at + _CHUNK]) @ axes for at in range(0, len(omega), _CHUNK)]
        u = (omega.clip(self.omega.min(), self.omega.max()) - self._center) / self._spread
        return np.column_stack([np.concatenate(scores), u, u * u])

    def _scores(self, omega: Values) -> Values:
        """Each level's density over the mean of all, in which γ cancels."""
        detuning = np.abs(omega[:, None, None] - (self.energies - self.energies[:, None]))
        nearest = detuning.min(axis=(1, 2), keepdims=True)
        if self._sigma_e:
            lines = np.exp((nearest - detuning) * (nearest + detuning) / (2 * self._sigma_e**2))
        elif nearest.max() > 1e-5 * self._scale:
            raise InvalidInputError(
                f"omega = {omega[nearest.argmax()]:.6g} is no Bohr frequency of this Hamiltonian, as σ_E = 0 needs"
            )
        else:
            lines = (detuning <= nearest + 1e-10 * self._scale).astype(float)
        densities = lines @ self.degeneracies / self.rates
        return np.asarray(densities / densities.mean(axis=1, keepdims=True))


def _check_uniform_prior(lindbladian: Lindbladian) -> None:
    """Σ A†XA ∝ Tr(X) for every X just when the couplings, as vectors, resolve the identity."""
    vectors = lindbladian.system.couplings.reshape(len(lindbladian.couplings), -1)
    if len(vectors) >= vectors.shape[1]:
        frame = vectors.conj().T @ vectors
        scale = frame[0, 0].real
        if scale > 0 and np.abs(frame - scale * np.eye(len(frame))).max() <= 1e-6 * scale:
            return
    raise InvalidInputError(
        "the couplings are not a uniform prior, Σ A†XA ∝ Tr(X), so the record does not fix the energy distribution; "
        "sample and fit with all Pauli strings (--couplings uniform)",
        field="couplings",
    )
