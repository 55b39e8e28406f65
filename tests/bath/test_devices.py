"""Circuits for devices: their layout, their size, misread ancillas, and the way from a job to a verdict."""

import json

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator
from qiskit_aer import AerSimulator

from monitor_service import EnsembleRule, GroupBatch, InvalidInputError, MonitorError, RunConfig
from sampler_adapters import Bath
from sampler_adapters.bath.gates import Angle, QuantumGate, routed
from sampler_adapters.bits import Manifest, decode_bits
from sampler_adapters.physics import mixed_field_ising, xxz
from sampler_adapters.qiskit.backends import find_backend
from sampler_adapters.qiskit.circuits import append_gates
from sampler_adapters.qiskit.compiled import Compiled
from sampler_adapters.qiskit.layout import device_model
from testbed.processes import run_command
from testbed.rounds import currents_of, exact_rounds, noisy_aer


@pytest.fixture(scope="module")
def fez():
    return find_backend("fake_fez")


def one_round(model, ancillas, backend):
    bath = Bath(model, beta=1, ancillas=ancillas, backend=backend)
    return bath, Compiled(bath.circuit, bath.backend, 1)


def test_the_dry_run_shows_a_round_of_a_ring_of_60():
    flags = "--model mixed-field --qubits 60 --ancillas 20 --slices 3 --backend fake_fez --dry-run --json".split()  # noqa: SIM905
    shown = json.loads(run_command("gibbs-sample", "bath", *flags).stdout)
    # Two CZs for each of 60 bonds in three slices, and of 20 ancillas in four kicks.
    assert (shown["two_qubit_gates_per_round"], shown["two_qubit_depth_per_round"]) == (2 * (180 + 80), 20)
    assert (len(set(shown["layout"]["sites"])), shown["job"]["most_schedules"] > 1000) == (20, True)


@pytest.mark.parametrize("model", [mixed_field_ising, xxz])
def test_the_depth_of_a_round_does_not_grow_with_the_system(model, fez):
    depths = [one_round(model(spins), spins // 4, fez)[1].two_qubit_depth for spins in (12, 28, 60)]
    assert depths[0] == depths[1] == depths[2] <= 100


def test_a_model_on_the_devices_own_graph_needs_no_routing(fez):
    model = device_model(mixed_field_ising, fez, 40)
    bath, compiled = one_round(model, 10, fez)
    bonds = sum(len(term.qubits) == 2 for term in model.terms)
    assert bath.circuit.layout[:40] == list(model.device_qubits)
    assert compiled.cost.two_qubit_gates == 2 * (3 * bonds + 4 * 10)


@pytest.mark.parametrize("letters", ["ZZ", "XY", "YZ"])
def test_a_bridged_gate_is_the_same_gate_whatever_lies_between(letters):
    gates, direct, bridged = [QuantumGate(letters, (3, 0), (Angle(0.7),))], QuantumCircuit(4), QuantumCircuit(4)
    append_gates(direct, gates)
    append_gates(bridged, routed(gates, {(3, 0): (3, 1, 2, 0)}))
    assert Operator(bridged).equiv(Operator(direct))
    assert bridged.count_ops()["cx"] == 8


def test_a_round_that_needs_bridges_is_the_same_round_once_transpiled():
    # A line of five, without its noise.
    line = AerSimulator.from_backend(find_backend("fake_manila"))
    line.set_options(noise_model=None)
    bath = Bath(mixed_field_ising(3), beta=1, ancillas=2, backend=line, shots_per_schedule=8)
    assert max(map(len, bath._layout.paths.values())) > 2
    start = bath.start("cold")
    groups, (energies, currents) = bath.shots(start)(2400, 1, np.random.default_rng(0)), exact_rounds(bath, start, 1)
    for found, exact in ((groups.energy, energies[0]), (currents_of(groups), currents[0])):
        assert found.mean() == pytest.approx(exact, abs=4 * found.std() / np.sqrt(len(found)))


@pytest.mark.parametrize("misread", [(0.15, 0.25), "calibrate"])
def test_misread_ancillas_are_corrected_for(misread):
    def mean_current(**options):
        backend = noisy_aer(misread={1: (0.15, 0.25)})
        bath = Bath({"Z": 1, "X": 0.5}, beta=1, ancillas=1, backend=backend, shots_per_schedule=20, **options)
        start = bath.start("hot")
        found = currents_of(bath.shots(start)(12_000, 1, np.random.default_rng(0)))
        return (found.mean() - exact_rounds(bath, start, 1, nodes=16)[1][0]) / (found.std() / np.sqrt(len(found)))

    assert abs(mean_current(misread=misread)) < 3.5 < abs(mean_current())


def test_the_backends_own_rates_reach_the_manifest(fez):
    bath = Bath(mixed_field_ising(3, "chain"), beta=1, ancillas=2, backend=fez, misread="backend")
    circuit = bath.pubs(1, 2, seed=0)[0][0]
    rates = Manifest.parse(circuit.metadata["gibbs_monitor"]).rounds.misread
    for pair, qubit in zip(rates, bath.circuit.layout[3:5], strict=True):
        assert np.mean(pair) == pytest.approx(fez.target["measure"][qubit,].error, abs=1e-3)


def test_matrix_products_follow_the_state_vector_and_refuse_a_crude_truncation():
    model, rng = mixed_field_ising(6, "chain"), np.random.default_rng(0)
    exact, product = (Bath(model, beta=1, ancillas=3, backend=name) for name in ("numpy", "aer_mps"))
    expected, found = (
        bath.shots(bath.start("hot"))(shots, 2, rng).energy for bath, shots in ((exact, 4000), (product, 300))
    )
    assert found.mean() == pytest.approx(expected.mean(), abs=4 * found.std() / np.sqrt(len(found)))
    with pytest.raises(MonitorError, match="raise --bond-dimension"):
        Bath(model, beta=1, ancillas=3, backend="aer_mps", bond_dimension=2).shots()(2, 4, rng)


def test_a_manifest_of_many_ancillas_is_small_and_survives_json():
    design = Bath(mixed_field_ising(79, "chain"), beta=1, ancillas=60).design
    draws = design.schedules(32, 10, np.random.default_rng(0))
    text = design.manifest(draws).model_dump_json(exclude_defaults=True)
    assert len(text) < 6 * draws.frequency.size + 2000
    after = np.random.default_rng(1).random((10, 3, 32 * 60)) < 0.2
    groups = decode_bits({"after": after}, Manifest.parse(text))
    flips = after.reshape(10, 3, 32, 60).astype(int) - draws.before[:, None]
    assert currents_of(groups) == pytest.approx(-(flips * draws.frequency[:, None]).sum(axis=3).mean(axis=1))


def test_the_flips_of_very_many_shots_become_weights():
    design = Bath(mixed_field_ising(4), beta=1, ancillas=4).design
    draws = design.schedules(8, 1, np.random.default_rng(0))
    after = np.random.default_rng(1).random((1, 10_000, 32)) < 0.3
    merged = decode_bits({"after": after}, design.manifest(draws))
    halves = GroupBatch.join(
        [decode_bits({"after": half}, design.manifest(draws)) for half in np.split(after, 2, axis=1)]
    )
    assert (len(merged.omega), merged.weight.sum()) == (32, len(halves.omega))
    assert currents_of(merged)[0] == pytest.approx(currents_of(halves).mean(axis=0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"frequency": "AAAA"}, "frequency has 3 bytes"),
        ({"before": "!"}, "not base64"),
        ({"schedules": 3}, "should have"),
        ({"misread": [[0.1, 0.1]]}, "1 pairs, for 2 ancillas"),
        ({"ancillas": 3}, "stride"),
    ],
)
def test_a_damaged_manifest_is_refused(change, message):
    design = Bath(mixed_field_ising(4), beta=1, ancillas=2).design
    document = design.draw(4, 2, np.random.default_rng(0))[1].metadata["gibbs_monitor"]
    with pytest.raises(InvalidInputError, match=message):
        Manifest.parse(document | {"rounds": document["rounds"] | change})
    with pytest.raises(InvalidInputError, match="needs version 2"):
        Manifest.parse(document | {"version": 1})


def test_the_map_names_a_qubit_that_is_often_misread():
    bath = Bath(mixed_field_ising(4), beta=1, ancillas=4, backend=noisy_aer(misread={4 + 2: (0.3, 0.3)}))
    rule = EnsembleRule(RunConfig(**bath.settings, goal="steady", starts="hot,cold", base_depth=4), scheduled=False)
    rule.add(bath.shots(bath.start("cold"))(1000, 4, np.random.default_rng(0)))
    readings = rule.with_detail(rule.evaluate()).label_readings
    assert [rule.config.labels[reading.label] for reading in readings if reading.stands_out] == ["q2"]
