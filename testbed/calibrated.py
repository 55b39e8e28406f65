"""Cases for `calibrate`, with the energy error of the sampler's own channel to check them by."""

import math

import numpy as np
from scipy.linalg import expm

from monitor_service import ChainRule, EnsembleRule
from sampler_adapters import follow_advice
from sampler_adapters.physics import Lindbladian, fully_connected, gaussian, ising
from sampler_adapters.simulator import simulate_chain

ISING = Lindbladian(ising(3), beta=1)
# The Lindbladian, the energy error, δ and the start.
CASES = {
    "ising": (ISING, 0.1, 0.01, None),
    "coarse steps": (ISING, 0.1, 0.2, None),
    "cold start": (ISING, 0.1, 0.05, ISING.eigenvectors[:, 0]),
    "gaussian rate": (Lindbladian(ising(2), beta=1.5, sigma_e=0.5, rate=gaussian(1)), 0.08, 0.02, np.eye(4)[1]),
    "fully connected": (Lindbladian(fully_connected(4), beta=1, sigma_e=0.5), 0.15, 0.05, None),
}


def sampler_errors(lindbladian, delta, start, depth):
    """The energy error after each step of the sampler's own channel, which `calibrate` never builds."""
    identity, rates = np.eye(len(lindbladian.energies)), lindbladian.rate_operator
    vector = None if start is None else lindbladian.eigenvectors.conj().T @ start
    state = identity / len(identity) if start is None else np.outer(vector, vector.conj())
    stay, turn = identity - (1 - math.sqrt(1 - delta)) * rates, expm(-1j * delta * lindbladian.coherent_term)
    errors = []
    for _ in range(depth + 1):
        errors.append(state.diagonal().real @ lindbladian.energies - lindbladian.gibbs_energy)
        state = turn @ (stay @ state @ stay + delta * lindbladian.jumps.transfer(state)) @ turn.conj().T
        state = state + (1 - state.trace()) * identity / len(identity)
    return np.abs(errors)


def run_ensemble(sample, config, seed):
    rule = EnsembleRule(config)
    for batch in follow_advice(sample, rule, seed=seed):
        rule.push(batch)
    return rule.status


def run_chain(lindbladian, config, seed, **sampler):
    rule, chain = ChainRule(config), simulate_chain(lindbladian, seed=seed, **sampler)
    while not rule.push(next(chain)).should_stop:
        pass
    return rule.status
