"""Records with a known distribution over energy levels."""

import numpy as np

from monitor_service import EventBatch
from sampler_adapters.physics import Lindbladian, System, ising, uniform_couplings


def uniform(qubits, sigma_e, beta=1):
    return Lindbladian(System(ising(qubits).hamiltonian, *uniform_couplings(qubits)), beta=beta, sigma_e=sigma_e)


def drawn(lindbladian, probabilities, count, rng):
    """Independent events from a state: a level, a level to go to and a blur, accepted at the Metropolis rate."""
    energies = lindbladian.energies
    omega = rng.choice(energies, count) - rng.choice(energies, count, p=probabilities)
    omega += lindbladian.sigma_e * rng.normal(size=count)
    return EventBatch(omega[rng.random(count) < np.exp(-lindbladian.beta * (omega - lindbladian.center).clip(0))])


def walked(lindbladian, count, rng):
    """The same moves as a Markov chain, whose events are correlated as a sampler's are."""
    targets, blurs = rng.choice(lindbladian.energies, count), lindbladian.sigma_e * rng.normal(size=count)
    limits = lindbladian.center + rng.exponential(size=count) / lindbladian.beta
    energy, omega = targets[0], []
    for target, blur, limit in zip(targets.tolist(), blurs.tolist(), limits.tolist(), strict=True):
        if target - energy + blur < limit:
            omega.append(target - energy + blur)
            energy = target
    return EventBatch(omega)


def covers(fit, probabilities):
    low, high = fit.mean_interval
    inside = (fit.intervals[:, 0] <= probabilities) & (probabilities <= fit.intervals[:, 1])
    return inside.all() and low <= probabilities @ fit.energies <= high
