"""One step from the paper's formulas, term by term in the computational basis. It shares no code with the product."""

import numpy as np
from scipy.linalg import expm

X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])


def literal_step(hamiltonian, *, beta, sigma_e, delta, register_qubits):
    """The grid, and the operators D, T[a, ω] and E[a, t, x], each followed by the step for B."""
    dimension, size = len(hamiltonian), 2**register_qubits
    qubits = dimension.bit_length() - 1
    paulis = [np.kron(np.kron(np.eye(2 ** (qubits - 1 - i)), p), np.eye(2**i)) for i in range(qubits) for p in (X, Z)]
    spacing, index = sigma_e * np.sqrt(4 * np.pi / size), np.arange(size) - (size - 1) / 2
    omega, times = -beta * sigma_e**2 / 2 + spacing * index, 2 * np.pi / (size * spacing) * index
    window = np.exp(-(sigma_e**2) * times**2)
    window /= np.linalg.norm(window)
    gamma = np.exp(-beta * np.maximum(omega + beta * sigma_e**2 / 2, 0))
    evolutions = [expm(1j * t * hamiltonian) for t in times]
    moved = np.array([[u @ pauli @ u.conj().T for u in evolutions] for pauli in paulis])
    fourier = np.exp(-1j * np.outer(omega, times)) / np.sqrt(size)
    jumps = np.einsum("w,wt,t,atij->awij", np.sqrt(gamma / len(paulis)), fourier, window, moved)
    rates = np.einsum("awji,awjk->ik", jumps.conj(), jumps)
    damping = 1 - np.sqrt(1 - delta)
    returned = [np.einsum("wt,w,atji,awjk->atik", fourier.conj(), y, moved.conj(), jumps) for y in rotation_row(gamma)]
    returned[0] -= window[:, None, None] * rates / np.sqrt(len(paulis))

    energies, vectors = np.linalg.eigh(hamiltonian)
    levels = [(energy, np.outer(vector, vector.conj())) for energy, vector in zip(energies, vectors.T, strict=True)]
    coherent = 0.5j * sum(np.tanh(beta * (e2 - e1) / 4) * p2 @ rates @ p1 for e2, p2 in levels for e1, p1 in levels)
    after = expm(-1j * delta * coherent)
    decay = np.eye(dimension) - damping * rates
    return omega, after @ decay, after @ jumps * np.sqrt(delta), after @ np.stack(returned, axis=2) * damping


def rotation_row(gamma):
    return np.sqrt(gamma), -np.sqrt(1 - gamma)


def random_hamiltonian(qubits, seed=0):
    matrix = np.random.default_rng(seed).normal(size=(2**qubits, 2**qubits, 2)) @ [1, 1j]
    return (matrix + matrix.conj().T) / 2 ** (1 + qubits / 2)
