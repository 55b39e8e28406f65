import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator

from monitor_service import InvalidInputError
from sampler_adapters.bits import decode_bits
from sampler_adapters.one_ancilla import Evolution, OneAncilla, one_ancilla_floor
from sampler_adapters.physics import System, ising
from sampler_adapters.qiskit.backends import backend_shots, find_backend
from sampler_adapters.qiskit.one_ancilla import OneAncillaCircuit
from tests.one_ancilla import literal

PROTOCOL = OneAncilla(beta=1, envelope_width=1.25, cutoff=3.5)


@pytest.fixture(scope="module")
def sampler():
    return OneAncillaCircuit(literal.LOPSIDED, PROTOCOL)


def expected_kraus(sampler, frequency, label, sign, before):
    coupling = sign * literal.COUPLINGS[label]
    terms = [literal.TERMS[at] for at in (0, 2, 1, 3)]
    unitary = literal.sliced_round(PROTOCOL, coupling, frequency, sampler.slices, terms)
    return [literal.kraus(unitary, before, after) for after in (0, 1)]


@pytest.mark.parametrize("before", [0, 1])
@pytest.mark.parametrize(("frequency", "label", "sign"), [(-1.1, 0, 1), (0.7, 1, -1), (-0.4, 2, 1), (1.2, 3, -1)])
def test_a_round_has_the_amplitudes_of_its_kraus_operators(sampler, frequency, label, sign, before):
    state, circuit = literal.random_state(0), sampler.circuit(1)
    circuit.assign_parameters([frequency, before, *(sign * np.eye(4)[label])], inplace=True)
    assert [circuit.data.pop().name, circuit.data.pop().name] == ["reset", "measure"]
    got = Statevector(np.kron([1, 0], state)).evolve(circuit).data
    branches = [kraus @ state for kraus in expected_kraus(sampler, frequency, label, sign, before)]
    assert literal.projector(got) == pytest.approx(literal.projector(np.concatenate(branches)), abs=1e-10)
    # The model that the floor comes from is this same round.
    [model] = sampler.evolution.advance(state[None], np.array([frequency]), np.array([label]), np.array([before]))
    for ours, theirs in zip(model, branches, strict=True):
        assert literal.projector(ours) == pytest.approx(literal.projector(theirs), abs=1e-10)


def test_measured_rounds_leave_the_state_and_the_events_that_their_manifest_says(sampler):
    rng, steps, state = np.random.default_rng(0), 40, literal.random_state(1)
    [values], manifest = sampler.draw(steps, 1, rng)
    circuit = sampler.circuit(steps).assign_parameters(values)
    job = QuantumCircuit(*circuit.qregs, *circuit.cregs)
    job.set_statevector(np.kron([1, 0], state))
    job.compose(circuit, inplace=True)
    job.save_statevector()
    result = AerSimulator().run(job, shots=1, memory=True, seed_simulator=0).result()
    bits, [schedule], omega = [int(bit) for bit in result.get_memory()[0][::-1]], manifest.schedules, []
    for frequency, label, before, after in zip(schedule.frequency, schedule.label, schedule.before, bits, strict=True):
        state = expected_kraus(sampler, frequency, label, 1, before)[after] @ state
        omega += [(before - after) * frequency] * (before != after)
    expected = literal.projector(np.kron([1, 0], state / np.linalg.norm(state)))
    assert literal.projector(result.get_statevector().data) == pytest.approx(expected, abs=1e-8)
    assert decode_bits([bits], manifest).omega.tolist() == omega != []


def test_the_floor_includes_the_slices():
    native = one_ancilla_floor(Evolution(ising(2), PROTOCOL))
    coarse, default, fine = (OneAncillaCircuit(ising(2), PROTOCOL, slices=count).floor() for count in (6, None, 200))
    assert tuple(fine) == pytest.approx(tuple(native), rel=0.02)
    assert default.distance < 0.02 < 0.1 < coarse.distance


def test_a_pauli_operator_is_coupled_through_every_x_and_z():
    operator = SparsePauliOp(["ZZ", "IX", "XI"], [-1, -0.25, -0.25])
    given, built_in = OneAncillaCircuit(operator, PROTOCOL), OneAncillaCircuit(ising(2), PROTOCOL)
    assert tuple(given.floor()) == pytest.approx(tuple(built_in.floor()))


def test_a_coupling_that_is_no_pauli_string_is_refused():
    with pytest.raises(InvalidInputError, match="coupling both is not a real multiple of one Pauli"):
        OneAncillaCircuit(System(np.diag([1, -1]), [[[1, 1], [1, -1]]], ["both"]), PROTOCOL)


def test_one_transpilation_serves_fresh_schedules_on_a_noisy_fake_device():
    costs, rng = [], np.random.default_rng(0)
    sampler = OneAncillaCircuit(ising(1), PROTOCOL)
    sample = backend_shots(sampler, find_backend("fake_manila"), shots_per_schedule=10, on_cost=costs.append)
    first, second = sample(30, 2, rng), sample(30, 2, rng)
    assert (first.shots.tolist(), first.depth.tolist()) == ([10] * 3, [2] * 3)
    assert len(first.omega) > 0
    assert not set(first.omega) & set(second.omega)
    assert [(cost.steps, cost.wider_gates) for cost in costs] == [(2, 0)]
