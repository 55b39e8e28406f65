"""The paper's round, written out with no code from the product. The ancilla is the highest bit."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from sampler_adapters.physics import System

PAULI = {"I": np.eye(2), "X": np.array([[0, 1], [1, 0]]), "Y": np.array([[0, -1j], [1j, 0]]), "Z": np.diag([1, -1])}


def pauli(letters):
    """Qubit 0 is the last letter."""
    return np.kron(PAULI[letters[0]], pauli(letters[1:])) if letters else np.eye(1)


# Complex and with no symmetry, so that swapped qubits, a transpose or reversed time all show.
TERMS = [("IX", 0.3), ("YI", -0.45), ("IZ", 0.2), ("ZY", 0.7)]
HAMILTONIAN = sum(weight * pauli(letters) for letters, weight in TERMS)
COUPLINGS = [pauli("IX"), pauli("ZI"), -0.8 * pauli("YX"), pauli("YI")]
LOPSIDED = System(HAMILTONIAN, np.array(COUPLINGS) / 2, list("abcd"))


def envelope(time, width):
    return np.exp(-(time**2) / (4 * width**2)) / ((2 * np.pi) ** 0.25 * width**0.5)


def interaction(coupling):
    return np.kron([[0, 0], [1, 0]], coupling) + np.kron([[0, 1], [0, 0]], coupling.conj().T)


def continuous_round(protocol, coupling, frequency):
    free = np.kron(np.eye(2), HAMILTONIAN) - frequency / 2 * pauli("ZII")
    driven, end = protocol.strength * interaction(coupling), protocol.cutoff * protocol.envelope_width

    def change(time, unitary):
        return (-1j * (free + envelope(time, protocol.envelope_width) * driven) @ unitary.reshape(8, 8)).ravel()

    return (
        solve_ivp(change, (-end, end), np.eye(8, dtype=complex).ravel(), rtol=1e-8, atol=1e-10).y[:, -1].reshape(8, 8)
    )


def sliced_round(protocol, coupling, frequency, slices, terms):
    """`terms` are the factors of the symmetric product formula, outermost first."""
    end = protocol.cutoff * protocol.envelope_width
    dt, unitary = 2 * end / slices, np.eye(8)
    halves = [expm(-0.5j * dt * weight * pauli("I" + letters)) for letters, weight in terms]
    free = np.linalg.multi_dot([*halves, *halves[::-1], expm(0.5j * dt * frequency * pauli("ZII"))])
    for time in -end + dt * (np.arange(slices) + 0.5):
        area = protocol.strength * envelope(time, protocol.envelope_width) * dt
        unitary = free @ expm(-1j * area * interaction(coupling)) @ unitary
    return unitary


def kraus(unitary, before, after):
    return unitary.reshape(2, 4, 2, 4)[after, :, before]


def projector(vector):
    """Holds an outcome's probability and its state, and no phase."""
    return np.outer(vector, vector.conj())


def random_state(seed):
    vector = np.random.default_rng(seed).normal(size=(4, 2)) @ [1, 1j]
    return vector / np.linalg.norm(vector)
