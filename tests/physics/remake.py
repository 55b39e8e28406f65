"""Makes the reference values for the paper's models again, from the literal formulas: `python -m tests.physics.remake`.

It prints the rows of `CASES` and `RELAXATIONS` to five digits or so. It holds a dense generator, so it stops at 5
qubits. The rows for 7 have the same definitions, and need an integrator in place of the diagonalisation.
"""

import numpy as np
from scipy.optimize import brentq

from tests.physics.literal import LiteralLindbladian, dagger
from tests.physics.reference import CASES


def values(system, beta):
    literal, size = LiteralLindbladian(system, beta, sigma_e=1, spacing=0.01), system.dimension
    levels, vectors = np.linalg.eigh(system.hamiltonian)
    gibbs = vectors * np.exp(-beta * levels) @ dagger(vectors) / np.exp(-beta * levels).sum()
    effects, u = (dagger(literal.jumps) @ literal.jumps).sum(axis=0), literal.omega - literal.center
    covariance = np.cov([u, u**3], aweights=np.einsum("nij,ji->n", effects, gibbs).real.clip(0), ddof=0)

    flat, identity = literal.jumps.reshape(-1, size**2), np.eye(size)
    drift = -1j * literal.coherent_term - literal.rate_operator / 2
    generator = (flat.T @ flat.conj()).reshape((size,) * 4).transpose(0, 2, 1, 3).reshape(size**2, -1)
    rates, modes = np.linalg.eig(generator + np.kron(drift, identity) + np.kron(identity, drift.conj()))
    amplitudes = np.linalg.solve(modes, identity.ravel() / size)

    def state(time):
        return (modes @ (amplitudes * np.exp(rates * time))).reshape(size, size)

    def energy(density):
        return np.trace(system.hamiltonian @ density).real

    def distance(time):
        mean = np.average([u, u**3], axis=1, weights=np.einsum("nij,ji->n", effects, state(time)).real)
        return np.sqrt(mean @ np.linalg.solve(covariance, mean))

    time = brentq(lambda time: energy(state(time)) - energy(gibbs) - 1e-3, 0, 500)
    rate = np.trace(literal.rate_operator @ gibbs).real
    return (energy(gibbs), rate, *covariance[np.triu_indices(2)], distance(0)), (distance(0), time, distance(time))


if __name__ == "__main__":
    for name, case in CASES.items():
        if case.qubits <= 5:
            rows = values(case.model(case.qubits), case.beta)
            print(name, *(", ".join(f"{value:.6g}" for value in row) for row in rows), sep=" | ")
