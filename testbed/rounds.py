"""System-bath rounds as an exact channel on density matrices, straight from their description."""

from functools import lru_cache, reduce
from itertools import permutations, product

import numpy as np
from scipy.linalg import expm
from scipy.special import expit

from sampler_adapters import Bath, Hamiltonian
from sampler_adapters.bath.gates import Slicing

PAULIS = {"X": np.array([[0, 1], [1, 0]]), "Y": np.array([[0, -1j], [1j, 0]]), "Z": np.diag([1, -1])}
# The entries of the unitaries that are worked out together.
_ENTRIES = 2**14


def on(operators, qubits):
    """A product of one-qubit operators, given by qubit. Qubit 0 is the lowest bit."""
    return reduce(np.kron, [operators.get(qubit, np.eye(2)) for qubit in reversed(range(qubits))])


def exact_round(bath, *, nodes=8, exact_drift=False):
    """One round, averaged over every draw: the channel, with ρ'_ik = Σ channel_ikjl ρ_jl, and the current's operator.

    The pulse's areas and the prior come from the sampler. Everything else is built here, as dense matrices.
    """
    spins, ancillas, rounds = bath.hamiltonian.width, bath.ancillas, bath.rounds
    size, qubits, dt = 2**spins, spins + ancillas, rounds.duration / bath.slices
    gates = bath.design.gates
    opening, drift, closing = (_product(formula, qubits) for formula in (gates.opening, gates.drift, gates.closing))
    if exact_drift:
        drift = np.kron(np.eye(2**ancillas), expm(-1j * dt * bath.hamiltonian.matrix))
    areas = rounds.pulse(bath.slices)
    if bath.design.slicing is Slicing.COUPLING_AROUND:
        areas = (np.append(areas, 0) + np.append(0, areas)) / 2
    bits = np.arange(2**ancillas)[:, None] >> np.arange(ancillas) & 1
    frequencies, weights = _quadrature(rounds.splittings, nodes)
    places = [bath.design.sites] if bath.design.sites is not None else list(permutations(range(spins), ancillas))
    couplings = list(product(places, product(bath.design.paulis, repeat=ancillas)))
    choices = np.array(list(product(range(len(weights)), repeat=ancillas)))
    # By the choice of splittings and the ancillas' bits.
    levels = frequencies[choices] @ bits.T
    excited = expit(-rounds.beta * frequencies[choices])[:, None] * rounds.is_thermal
    chances = np.where(bits, excited, 1 - excited).prod(axis=2) * weights[choices].prod(axis=1)[:, None]
    together = max(1, _ENTRIES // 4**qubits)
    channel, current = np.zeros((size**2, size**2), complex), np.zeros((size, size), complex)
    for sites, letters in couplings:
        # Ancillas that share a spin take turns.
        terms = [(letters[ancilla] + "X", (site, spins + ancilla)) for ancilla, site in enumerate(sites)]
        kicks = [_product([(*term, area) for term in terms], qubits) for area in areas]
        # What lies between the ancillas' phases, which alone depend on the splittings.
        stretches = [*(drift @ kick for kick in kicks[:-1]), closing @ kicks[-1]]
        for first in range(0, len(choices), together):
            level, chance = levels[first : first + together], chances[first : first + together] / len(couplings)
            phases = np.exp(-1j * dt * level).repeat(size, axis=1)[:, :, None]
            unitaries = np.tile(stretches[0] @ opening, (len(level), 1, 1))
            for stretch in stretches[1:]:
                unitaries = stretch @ (phases * unitaries)
            # By the choice, the last bits, the first bits, and the system's row and column.
            kraus = unitaries.reshape(-1, len(bits), size, len(bits), size).transpose(0, 1, 3, 2, 4)
            kraus = kraus * np.sqrt(chance)[:, None, :, None, None]
            heat = level[:, None, :] - level[:, :, None]
            channel += kraus.reshape(-1, size**2).T @ kraus.reshape(-1, size**2).conj()
            current += kraus.reshape(-1, size).conj().T @ (heat[..., None, None] * kraus).reshape(-1, size)
    return np.ascontiguousarray(channel.reshape((size,) * 4).transpose(0, 2, 1, 3)), current


def _product(formula, qubits):
    unitary = np.eye(2**qubits)
    for letters, places, angle in formula:
        unitary = np.cos(angle) * unitary - 1j * np.sin(angle) * _string(letters, tuple(places), qubits) @ unitary
    return unitary


@lru_cache(32)
def _string(letters, places, qubits):
    return on({qubit: PAULIS[letter] for letter, qubit in zip(letters, places, strict=True)}, qubits)


def density_matrix(start, size):
    state = np.eye(size) / size if start.dense is None else start.dense
    return np.outer(state, state.conj()) if state.ndim == 1 else state


def exact_rounds(bath, start, steps, **options):
    """The energy after each round and the current in it. The options are those of `exact_round`."""
    channel, current = exact_round(bath, **options)
    hamiltonian, state = bath.hamiltonian.matrix, density_matrix(start, len(channel))
    energies, currents = [], []
    for _ in range(steps):
        currents.append(np.trace(current @ state).real)
        state = np.einsum("ikjl,jl->ik", channel, state)
        energies.append(np.trace(hamiltonian @ state).real)
    return np.array(energies), np.array(currents)


def _quadrature(splittings, nodes):
    if splittings.log_density(np.zeros(1)) is None:
        return np.array([splittings.reach]), np.ones(1)
    if hasattr(splittings, "width"):
        points = np.linspace(-5, 5, nodes)
        return splittings.center + splittings.width * points, np.exp(-(points**2) / 2) / np.exp(-(points**2) / 2).sum()
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return splittings.reach * (points + 1) / 2, weights / 2


def currents_of(groups):
    """By group and step, the sum of omega for each shot."""
    weighted = groups.omega if groups.weight is None else groups.omega * groups.weight
    cells = np.arange(len(groups)).repeat(groups.size) * groups.depth[0] + groups.step - 1
    return np.bincount(cells, weighted, len(groups) * groups.depth[0]).reshape(len(groups), -1) / groups.shots[:, None]


def noisy_aer(gate_error=0.0, misread=None, **options):
    """Aer with depolarising errors after two-qubit gates, and the chances of misreading 0 and 1 for some qubits."""
    from qiskit_aer import AerSimulator
    from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error

    model = NoiseModel(["u", "h", "rx", "ry", "rz", "rxx", "ryy", "rzz", "cx", "sx", "sxdg", "reset"])
    if gate_error:
        model.add_all_qubit_quantum_error(depolarizing_error(gate_error, 2), ["rxx", "ryy", "rzz", "cx"])
    for qubit, (up, down) in (misread or {}).items():
        model.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
    return AerSimulator(noise_model=model, **options)


def settled_share(bath, nodes=16):
    """How far rounds take the energy from infinite temperature, as a share of the way to the Gibbs state's.

    Returns:
        That share, and the time of the slowest mode, in rounds.
    """
    channel, hamiltonian = exact_round(bath, nodes=nodes)[0], bath.hamiltonian.matrix
    factors, modes = np.linalg.eig(channel.reshape(hamiltonian.size, -1))
    steady, slowest = np.argsort(-np.abs(factors))[:2]
    state, levels = modes[:, steady].reshape(hamiltonian.shape), np.linalg.eigvalsh(hamiltonian)
    gibbs = np.average(levels, weights=np.exp(-bath.beta * (levels - levels[0])))
    energy = (np.trace(hamiltonian @ state) / np.trace(state)).real
    return (energy - levels.mean()) / (gibbs - levels.mean()), -1 / np.log(np.abs(factors[slowest]))


#: Each kind of round, with values that suit couplings of about 1.
KINDS = {
    "flat": (Bath, {}),
    "Gaussian": (Bath, {"pulse": "gaussian"}),
    "clicks": (Bath, {"pulse": "gaussian", "splitting": 2, "envelope_width": 0.25, "ancilla_state": "ground"}),
    "Lloyd and Abanin": (Bath.lloyd_abanin, {"h": 2, "theta": 0.5, "delta": 0.1, "NT": 3}),
}


def in_units(kind, hamiltonian, beta, unit, **options):
    """Rounds of a kind, with one ancilla, on the same physics with H times `unit` and β over it."""
    make, usual = KINDS[kind]
    scaled = Hamiltonian([(*string, unit * size) for *string, size in hamiltonian.terms], hamiltonian.width)
    return make(scaled, beta=beta / unit, ancillas=1, sites="random", **usual | options)


def suggested(bath):
    """The arguments that a bath's warning gives."""
    words = bath.own_error.partition("; use ")[2].split()
    options = {flag[2:].replace("-", "_"): float(value) for flag, value in zip(words[::2], words[1::2], strict=True)}
    return options | ({"slices": int(options["slices"])} if "slices" in options else {})
