import numpy as np
import pytest

pytest.importorskip("qiskit_aer")

from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator

from monitor_service import InvalidInputError
from sampler_adapters.bits import Manifest, decode_bits
from sampler_adapters.physics import ising
from sampler_adapters.qiskit.backends import backend_shots
from sampler_adapters.qiskit.operators import pauli_operator, system_from
from sampler_adapters.qiskit.weak_measurement import BlockEncoding, WeakMeasurementCircuit, Wires
from tests.weak_measurement.literal import literal_step, random_hamiltonian

SETTINGS = {"beta": 1.3, "sigma_e": 0.8, "delta": 0.4}
DEVICE_BASIS = ["cz", "rz", "sx", "x"]


def mismatch(hamiltonian, register_qubits=3, *, basis=None, built_from=None):
    """The largest error in any outcome's state, weighted by its probability, after one step from a random state."""
    settings = SETTINGS | {"register_qubits": register_qubits}
    sampler = WeakMeasurementCircuit(pauli_operator(hamiltonian if built_from is None else built_from), **settings)
    backend, dimension = AerSimulator(enable_truncation=False, max_parallel_threads=1), len(hamiltonian)
    target = {"basis_gates": basis} if basis else {"backend": backend}
    circuit = transpile(sampler.circuit(1), **target, optimization_level=0, qubits_initially_zero=False)
    start = np.random.default_rng(1).normal(size=(dimension, 2)) @ [1, 1j]
    start /= np.linalg.norm(start)

    job, measured = QuantumCircuit(circuit.qubits), {}
    job.set_statevector(np.pad(start, (0, 2**circuit.num_qubits - dimension)))
    for gate in circuit.data:
        if gate.name == "measure":
            measured[circuit.find_bit(gate.clbits[0]).index] = circuit.find_bit(gate.qubits[0]).index
        elif gate.name != "reset":
            job.append(gate)
    job.save_statevector()
    branches = np.asarray(backend.run(job).result().get_statevector()).reshape(-1, dimension)
    # Every outcome goes through the decoder as a shot, so that the manifest's bit order is tested too.
    bits = np.arange(len(branches))[:, None] * dimension >> np.array([measured[k] for k in sorted(measured)]) & 1
    events = decode_bits(bits, Manifest.parse(circuit.metadata["gibbs_monitor"]), keep_order=True)
    accepted = events.size > 0

    omega, decay, transitions, errors = literal_step(hamiltonian, **settings)
    expected = np.zeros((2 ** (len(transitions) - 1).bit_length(), len(omega), dimension), complex)
    expected[: len(transitions)] = transitions @ start
    points = np.abs(events.omega[:, None] - omega).argmin(axis=1)
    assert events.omega == pytest.approx(omega[points])
    assert accepted.sum() == expected[..., 0].size
    pairs = [
        *zip(branches[accepted], expected[events.label, points], strict=True),
        (branches[0], decay @ start),
        (branches[~accepted][1:], errors @ start),
    ]

    def density(vectors):
        vectors = vectors.reshape(-1, dimension)
        return vectors.T @ vectors.conj()

    return max(np.abs(density(ours) - density(theirs)).max() for ours, theirs in pairs)


@pytest.mark.parametrize(
    ("hamiltonian", "register_qubits", "basis"),
    [
        (ising(2).hamiltonian, 4, None),
        (random_hamiltonian(1), 2, None),
        (random_hamiltonian(2), 7, None),
        (random_hamiltonian(3), 3, None),
        (random_hamiltonian(5), 2, None),
        (ising(2).hamiltonian, 4, DEVICE_BASIS),
        (random_hamiltonian(3), 3, DEVICE_BASIS),
    ],
)
def test_a_step_has_the_outcomes_and_states_of_its_kraus_operators(hamiltonian, register_qubits, basis):
    assert mismatch(hamiltonian, register_qubits, basis=basis) < 1e-9


@pytest.mark.parametrize(
    "mutate",
    [np.negative, np.conj, lambda matrix: matrix[[0, 2, 1, 3]][:, [0, 2, 1, 3]]],
    ids=["sign", "conjugate", "qubit order"],
)
def test_a_mutated_hamiltonian_fails_the_comparison(mutate):
    assert mismatch(random_hamiltonian(2), built_from=mutate(random_hamiltonian(2))) > 1e-3


EVOLVE = BlockEncoding._evolve


@pytest.mark.parametrize(
    ("owner", "name", "mutant"),
    [
        (Wires, "frequency", property(lambda wires: wires.time)),
        (BlockEncoding, "_evolve", lambda self, circuit, sign, shift=0: EVOLVE(self, circuit, -sign, -shift)),
        (BlockEncoding, "_evolve", lambda self, circuit, sign, shift=0: EVOLVE(self, circuit, sign, -shift)),
        (BlockEncoding, "undo_if", lambda *_: None),
        (np, "tanh", lambda x: 0 * x if np.ndim(x) else np.sinh(x) / np.cosh(x)),
    ],
    ids=["frequency bit order", "direction of time", "sign of the shift", "no inverse", "no B"],
)
def test_a_mutated_circuit_fails_the_comparison(monkeypatch, owner, name, mutant):
    monkeypatch.setattr(owner, name, mutant)
    assert mismatch(random_hamiltonian(2)) > 1e-4


def test_later_steps_of_a_shot_follow_the_channel():
    hamiltonian, shots = random_hamiltonian(1), 3000
    sampler = WeakMeasurementCircuit(pauli_operator(hamiltonian), **SETTINGS, register_qubits=3)
    events = backend_shots(sampler, AerSimulator(max_parallel_threads=1))(shots, 3, np.random.default_rng(0))
    omega, *operators = literal_step(hamiltonian, **SETTINGS, register_qubits=3)
    kraus, state = np.concatenate([part.reshape(-1, 2, 2) for part in operators]), np.diag([1, 0])
    for step in (1, 2, 3):
        expected = shots * np.einsum("awij,jk,awik->aw", operators[1], state, operators[1].conj()).real
        seen = [
            [((events.step == step) & (events.label == a) & np.isclose(events.omega, w)).sum() for w in omega]
            for a in (0, 1)
        ]
        assert (np.abs(seen - expected) < 4 * np.sqrt(expected) + 2).all()
        state = (kraus @ state @ kraus.conj().mT).sum(axis=0)


def test_a_device_gets_plain_gates_and_every_ancilla_is_reset():
    circuit = WeakMeasurementCircuit(pauli_operator(ising(2)), beta=1).circuit(2)
    counts = transpile(circuit, basis_gates=DEVICE_BASIS, optimization_level=1, seed_transpiler=0).count_ops()
    assert set(counts) <= {*DEVICE_BASIS, "measure", "reset"}
    last = {qubit: gate.name for gate in circuit.data for qubit in gate.qubits}
    assert [last[qubit] for qubit in circuit.qubits] == ["unitary"] * 2 + ["reset"] * 8


@pytest.mark.parametrize("scale", [0, 1e-12, 1, 1e12])
def test_a_system_survives_the_trip_through_pauli_strings(scale):
    system = ising(3, coupling=scale, field=scale / 2)
    back = system_from(pauli_operator(system))
    assert np.abs(back.hamiltonian - system.hamiltonian).max() <= 1e-14 * scale
    assert (back.labels, back.couplings.tolist()) == (system.labels, system.couplings.tolist())


@pytest.mark.parametrize(
    ("hamiltonian", "cause"),
    [
        (np.eye(2), "SparsePauliOp"),
        (SparsePauliOp("X", 1j), "not Hermitian"),
        (SparsePauliOp("X", np.nan), "finite"),
        (SparsePauliOp("X", np.array([Parameter("h")])), "unbound"),
        (SparsePauliOp("Z" * 40), "40 qubits"),
    ],
)
def test_a_bad_hamiltonian_is_named(hamiltonian, cause):
    with pytest.raises(InvalidInputError, match=cause):
        WeakMeasurementCircuit(hamiltonian, beta=1)


def test_a_matrix_that_is_not_on_qubits_is_refused():
    with pytest.raises(InvalidInputError, match="shape"):
        pauli_operator(np.eye(3))
