"""Layouts that follow a device's calibration, the qubits to avoid, and runs that keep their qubits."""

import json
import math
from itertools import combinations, pairwise, permutations

import cirq
import networkx
import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction, Parameter
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import BackendV2, Options
from qiskit.quantum_info import Operator
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.utils.utils import is_isa_circuit, is_valid_rzz_pub

from monitor_service import InvalidInputError
from sampler_adapters import Bath, OneAncillaSampler, WeakMeasurement, run_sampler
from sampler_adapters.physics import as_hamiltonian, mixed_field_ising
from sampler_adapters.qiskit.backends import find_backend, measured_misread, reported_misread
from sampler_adapters.qiskit.compiled import Compiled
from sampler_adapters.qiskit.device import Device
from sampler_adapters.qiskit.embeddings import cheap_rings
from sampler_adapters.qiskit.layout import device_model
from sampler_adapters.qiskit.native import native_circuit
from sampler_adapters.qiskit.options import JobOptions
from sampler_adapters.qiskit.runner import JobRunner
from sampler_adapters.samplers.layouts import layout_tags, tagged_layout
from testbed.errors import count_errors
from testbed.processes import run_command
from testbed.rounds import noisy_aer

LINE = list(pairwise(range(9)))
LADDER = [*pairwise(range(6)), *pairwise(range(6, 12)), *((at, at + 6) for at in range(6))]
PAIR = mixed_field_ising(2, "chain")


class Lab(BackendV2):
    """A device with the calibration that a test gives it. It runs without noise, and its measure_2 always reads 1."""

    def __init__(self, couplers, readout=None, gates=None, *, more=(), name="lab"):
        super().__init__(name=name)
        size, standard = 1 + max(map(max, couplers)), get_standard_gate_name_mapping()
        standard |= {"measure_2": Instruction("measure_2", 1, 1, []), "reset_2": Instruction("reset_2", 1, 0, [])}
        errors = {
            "measure": {(qubit,): (readout or {}).get(qubit, 0.01) for qubit in range(size)},
            "measure_2": {(qubit,): 0.003 for qubit in range(size)},
            "cz": {way: (gates or {}).get(pair, 0.002) for pair in couplers for way in (pair, pair[::-1])},
        }
        errors["rzz"] = errors["cz"]
        self._target = Target(num_qubits=size)
        for gate in ("rz", "sx", "x", "cz", "measure", "reset", *more):
            own = errors.get(gate, dict.fromkeys(errors["measure"]))
            places = {qubits: InstructionProperties(error=error) for qubits, error in own.items()}
            bounds = [(0, math.pi / 2)] if gate == "rzz" else None
            self._target.add_instruction(standard[gate], places, angle_bounds=bounds)

    target = property(lambda self: self._target)
    max_circuits = None

    @classmethod
    def _default_options(cls):
        return Options()

    def run(self, circuits, **options):
        reads_one = QuantumCircuit(1, 1)
        reads_one.reset(0)
        reads_one.x(0)
        reads_one.measure(0, 0)
        plain = []
        for circuit in circuits:
            plain.append(circuit.copy_empty_like())
            for gate in circuit.data:
                if gate.name == "measure_2":
                    plain[-1].compose(reads_one, gate.qubits, gate.clbits, inplace=True)
                else:
                    plain[-1].append(gate)
        return AerSimulator().run(plain, **options)


@pytest.fixture(scope="module")
def kingston():
    return find_backend("fake_kingston")


def used(circuit, names=None):
    gates = [gate for gate in circuit.data if names is None or gate.name in names]
    return {circuit.find_bit(qubit).index for gate in gates for qubit in gate.qubits}


def job(sampler, depth=2):
    return sampler.pubs(depth, 2, seed=0, goal="steady", starts="hot")[0]


@pytest.mark.parametrize("seed", range(4))
def test_no_other_place_on_a_small_device_has_fewer_errors(seed):
    rng = np.random.default_rng(seed)
    readout = dict(enumerate(rng.lognormal(-4.5, 1, 12).tolist()))
    gates = dict(zip(LADDER, rng.lognormal(-6, 0.7, len(LADDER)).tolist(), strict=True))
    either_way = gates | {pair[::-1]: error for pair, error in gates.items()}

    def errors(first, second, ancilla):
        """Two CZs in each of 3 slices and 4 kicks, a readout and a reset, and half of the spins' last readouts."""
        couplers = 6 * either_way.get((first, second), 1) + 8 * either_way.get((second, ancilla), 1)
        return couplers + 2 * readout[ancilla] + (readout[first] + readout[second]) / 2

    layout = Bath(PAIR, beta=1, ancillas=1, backend=Lab(LADDER, readout, gates)).layout
    (site,), spins = layout["sites"], layout["spins"]
    least = min(errors(*qubits) for qubits in permutations(range(12), 3))
    assert errors(spins[1 - site], spins[site], *layout["ancillas"]) == pytest.approx(least)


def test_the_cheapest_rings_are_those_of_a_full_enumeration():
    graph = networkx.convert_node_labels_to_integers(networkx.hexagonal_lattice_graph(3, 3))
    edges, rng = np.full((len(graph),) * 2, np.inf), np.random.default_rng(0)
    for pair in graph.edges:
        edges[pair] = edges[pair[::-1]] = rng.random()

    def least(rings):
        costs = sorted((edges[ring, np.roll(ring, 1)].sum(), len(ring)) for ring in rings)
        return {length: cost for cost, length in reversed(costs)}

    found = list(cheap_rings(edges, np.zeros(len(graph)), range(3, 21)))
    assert all(len(set(ring)) == len(ring) for ring in found)
    assert least(found) == pytest.approx(least(networkx.simple_cycles(graph, 20)))


def test_a_graph_that_is_no_path_goes_where_the_device_is_good():
    square = mixed_field_ising(4, [(0, 1), (1, 3), (3, 2), (2, 0)])
    readout = dict.fromkeys(set(range(12)) - {3, 4, 9, 10, 11}, 0.2)
    layout = Bath(square, beta=1, ancillas=1, backend=Lab(LADDER, readout)).layout
    assert (set(layout["spins"]), layout["ancillas"]) == ({3, 4, 9, 10}, [11])


SAMPLERS = {
    "bath": lambda **more: Bath(mixed_field_ising(3), beta=1, ancillas=1, **more),
    "wide terms": lambda **more: Bath({"ZIZZ": 1, "XXIX": 0.7, "IIIZ": 0.4}, beta=1, ancillas=1, **more),
    "one ancilla": lambda **more: OneAncillaSampler(mixed_field_ising(3), beta=1, slices=2, **more),
    "weak": lambda **more: WeakMeasurement({"Z": 1, "X": 0.5}, beta=1, register_qubits=2, **more),
}


@pytest.mark.parametrize("make", SAMPLERS.values(), ids=SAMPLERS)
def test_no_circuit_touches_a_bad_qubit_a_broken_coupler_or_a_qubit_to_avoid(make):
    backend = Lab(LADDER, {0: 0.2, 1: 0.2}, {(3, 9): 1.0})
    assert not used(job(make(backend=backend))[0], ["measure"]) & {0, 1}
    # The qubits to avoid are the best, and lie on the shortest routes.
    backend = Lab(LADDER, {2: 0.0, 4: 0.0}, {(3, 9): 1.0, (1, 2): 0.0, (2, 3): 0.0, (3, 4): 0.0, (4, 10): 0.0})
    circuit = job(make(backend=backend, avoid=[2, 4]), 3)[0]
    assert not used(circuit) & {2, 3, 4}
    assert is_isa_circuit(circuit, backend.target) == ""


@pytest.mark.parametrize("name", ["bath", "one ancilla"])
def test_aer_with_a_bare_coupling_map_is_laid_out_too(name):
    backend = AerSimulator(coupling_map=[list(pair) for pair in LINE], basis_gates=["u", "cx", "reset"])
    circuit = job(SAMPLERS[name](backend=backend, avoid=[1]))[0]
    pairs = {tuple(circuit.find_bit(qubit).index for qubit in gate.qubits) for gate in circuit if gate.name == "cx"}
    assert len(pairs) >= 3
    assert pairs <= set(LINE[2:])


def test_a_users_own_circuit_gets_good_qubits_too():
    steps, backend = SAMPLERS["one ancilla"](backend="aer").circuit, Lab(LINE, {1: 0.2, 2: 0.2, 7: 0.2})
    assert used(Compiled(steps, backend, 2).circuit) == {3, 4, 5, 6}


@pytest.mark.parametrize(
    ("sampler", "options", "message"),
    [
        ("bath", {"avoid": [9]}, "names qubit 9, and lab has the qubits 0 to 8"),
        ("bath", {"avoid": "1;2"}, "must list whole numbers"),
        ("bath", {"avoid": [-1]}, "must list whole numbers"),
        ("bath", {"avoid": 3}, "must list whole numbers"),
        ("bath", {"avoid": range(6)}, "do not fit on the 3 qubits of lab that avoid leaves"),
        ("bath", {"avoid": [2, 5]}, "too few qubits that are connected beside those to avoid"),
        ("bath", {"avoid": [1], "backend": "numpy"}, "numpy has no qubits to choose among"),
        ("one ancilla", {"avoid": [2, 5]}, "needs 4 connected qubits, and the device has 3 beside those to avoid"),
        ("one ancilla", {"layout": {"qubits": [0, 1, 2, 4]}}, "no working couplers join"),
        ("one ancilla", {"layout": {"qubits": [0, 1, 2, 2]}}, "qubit 2 twice"),
        ("one ancilla", {"layout": {"qubits": [6, 7, 8, 9]}}, "has qubit 9"),
        ("bath", {"layout": {"qubits": [0, 1, 2, 3]}}, "this sampler needs"),
        ("bath", {"layout": {"spins": [0, 1, 2], "ancillas": [3], "sites": [3]}}, "the site 3"),
        ("bath", {"layout": "nowhere.json"}, "cannot read the layout"),
    ],
)
def test_qubits_that_cannot_be_used_are_refused_with_the_reason(sampler, options, message):
    with pytest.raises(InvalidInputError, match=message):
        job(SAMPLERS[sampler](**{"backend": Lab(LINE)} | options))


def test_a_bad_qubit_that_cannot_be_done_without_is_named(caplog):
    model = device_model(mixed_field_ising, Lab(LINE), 3)
    assert 4 in Bath(model, beta=1, ancillas=1, backend=Lab(LINE, {4: 0.2})).layout["spins"]
    assert "qubit 4 of lab is misread 20% of the time; to do without it and its like, give --avoid 4" in caplog.text
    assert 4 not in device_model(mixed_field_ising, Lab(LINE), 3, avoid=[4]).device_qubits


def test_the_cheapest_sites_are_passed_over_if_they_conserve_a_symmetry():
    # A ring of 4 with a qubit beside each spin. The two best face each other, and leave a mirror symmetry.
    couplers = [(0, 1), (1, 2), (2, 3), (3, 0), *((at, at + 4) for at in range(4))]
    model = mixed_field_ising(4)
    bath = Bath(model, beta=1, ancillas=2, backend=Lab(couplers, {4: 0.001, 6: 0.001}))
    assert len({4, 6} & set(bath.layout["ancillas"])) == 1
    generators = [model.matrix, *(as_hamiltonian({"I" * (3 - site) + letter + "I" * site: 1}).matrix
                                  for site in bath.layout["sites"] for letter in "XZ")]  # fmt: skip
    commutators = np.vstack([np.kron(each, np.eye(16)) - np.kron(np.eye(16), each.T) for each in generators])
    assert np.linalg.matrix_rank(commutators) == 16**2 - 1


def test_the_dry_run_counts_the_errors_and_the_bases_and_its_layout_can_be_kept(kingston, tmp_path):
    flags = "bath --model mixed-field --qubits 12 --ancillas 4 --backend fake_kingston --dry-run --json".split()  # noqa: SIM905
    model = mixed_field_ising(12)
    free = Bath(model, beta=1, ancillas=4, backend=kingston)
    avoided = free.layout["spins"][:2]
    more = ["--avoid", ",".join(map(str, avoided)), "--observable", "y=Y0 Y1"]
    (tmp_path / "dry.json").write_text(run_command("gibbs-sample", *flags, *more).stdout)
    shown = json.loads((tmp_path / "dry.json").read_text())
    bath = Bath(model, beta=1, ancillas=4, backend=kingston, layout=tmp_path / "dry.json")
    circuit = Compiled(bath.circuit, kingston, 1).circuit
    assert bath.layout == shown["layout"]
    assert not used(circuit) & set(avoided)
    total, worst = count_errors(circuit, kingston, bath.layout["spins"])
    assert (shown["errors_per_round"]["total"], shown["worst_qubit"]["error"]) == pytest.approx((total, worst))
    couplers = [pair for pair in combinations(sorted(used(circuit)), 2) if pair in kingston.target["cz"]]
    assert shown["worst_coupler"]["error"] == max(kingston.target["cz"][pair].error for pair in couplers)
    values = bath.pubs(1, 3, seed=0, observables={"y": "Y0 Y1"})[0][1]
    assert shown["bases"] == len(values) == 3
    plain = {fact.key: fact.value for fact in bath.size_facts(bath.config(goal="steady"), bath.start("hot"))}
    assert shown["job"]["circuit_bytes"] > plain["job"]["circuit_bytes"]
    # A fake device lists the quicker measurement, but cannot run it.
    assert "measure_2" not in circuit.count_ops()


def resume(sampler, client, **more):
    """Adds one batch to the run."""

    def interrupt(status):
        raise KeyboardInterrupt

    sampler.least_shots, options = 8, {"goal": "steady", "max_shots": 10**5, "max_depth": 4, "base_depth": 1}
    sampler.most_steps = 8
    return run_sampler(sampler, monitor=client, seed=1, progress=interrupt, **{"name": "run"} | options | more)


@pytest.mark.parametrize("kind", [Bath, OneAncillaSampler])
def test_a_resumed_run_keeps_its_qubits_when_the_calibration_has_changed(kind, client):
    class Watched(Lab):
        def run(self, circuits, **options):
            self.qubits = set().union(*map(used, circuits))
            return super().run(circuits, **options)

    def make(backend, **more):
        return kind(PAIR, beta=1, slices=1, backend=backend, **more)

    monday, friday = (Watched(LINE, dict.fromkeys(bad, 0.04)) for bad in (range(3, 9), range(6)))
    first, second = resume(make(monday), client), resume(make(friday), client)
    assert second.status.shots > first.status.shots > 0
    assert monday.qubits == friday.qubits == {0, 1, 2}
    assert used(job(make(friday))[0]) == {6, 7, 8}
    for sampler, reason in (
        (make(friday, avoid=[1]), "cannot go on .* qubit 1, which is to be avoided"),
        (make(Lab(LINE, gates={(0, 1): 1.0})), "cannot go on .* no working couplers join"),
        (make(friday, layout=make(friday).layout), "was begun on another layout"),
    ):
        with pytest.raises(InvalidInputError, match=reason):
            resume(sampler, client)
    assert client.get_run("run").status.shots == second.status.shots


def test_an_unnamed_run_is_found_again_when_the_calibration_prefers_other_sites(client):
    model = mixed_field_ising(3, "chain")
    model.device_qubits = (1, 2, 3)
    monday, friday = (Bath(model, beta=1, ancillas=1, backend=Lab(LINE[:4], {bad: 0.04})) for bad in (0, 4))
    assert monday.layout["sites"] != friday.layout["sites"]
    first, second = resume(monday, client, name=None), resume(friday, client, name=None)
    assert (second.name, second.config.labels) == (first.name, first.config.labels)
    assert second.status.shots > first.status.shots


@pytest.mark.parametrize("is_finished", [False, True])
def test_a_run_with_no_note_of_its_qubits_gets_no_more_shots(is_finished, client, monkeypatch):
    def make(site):
        layout = {"spins": [1, 2], "ancillas": [3 * site], "sites": [site]} if site is not None else None
        return Bath(PAIR, beta=1, backend=Lab(LINE), layout=layout)

    other_site, budget = 1 - make(None).layout["sites"][0], {"max_shots": 4} if is_finished else {}
    with monkeypatch.context() as release:
        release.setattr(Bath, "_tags", {})
        begun = resume(make(other_site), client, **budget)
    if is_finished:
        again = resume(make(None), client, **budget)
        assert (again.inherited_stop, again.status.shots) == (True, begun.status.shots)
    else:
        with pytest.raises(InvalidInputError, match=r"begun by release 0\.2, which kept no note of its qubits"):
            resume(make(None), client)


def test_a_layout_that_is_too_long_for_one_tag_takes_several():
    layout = {"spins": list(range(700)), "ancillas": list(range(700, 1000)), "sites": list(range(300))}
    tags = layout_tags(layout)
    assert (max(map(len, tags.values())), tagged_layout(tags | {"seed": "1"})) == (1000, layout)


NOISES = {
    "gates": noisy_aer,
    "readout": lambda rate: noisy_aer(misread={0: (rate, rate)}),
    "cirq": lambda rate: cirq.DensityMatrixSimulator(noise=cirq.depolarize(rate)),
    "fake": lambda rate: Lab(LINE, {0: rate}, name="fake_lab"),
}


@pytest.mark.parametrize("noisy", NOISES.values(), ids=NOISES)
def test_a_run_is_resumed_only_with_its_own_noise(noisy, client):
    def make(rate):
        return Bath({"Z": 1, "X": 0.5}, beta=1, backend=noisy(rate))

    first = resume(make(0.01), client)
    with pytest.raises(InvalidInputError, match="was made with the noise"):
        resume(make(0.02), client)
    assert resume(make(0.01), client).status.shots > first.status.shots
    assert make(0.01).description == make(0.01).description != make(0.02).description


@pytest.mark.parametrize("make", SAMPLERS.values(), ids=SAMPLERS)
def test_every_angle_is_one_that_a_fractional_gate_takes(make):
    backend = Lab(LADDER, more=["rzz", "rx"])
    circuit, values, shots = job(make(backend=backend))
    assert is_isa_circuit(circuit, backend.target) == ""
    assert is_valid_rzz_pub(SamplerPub.coerce((circuit, values, shots))) == ""


@pytest.mark.parametrize("gate", ["rxx", "ryy", "rzz", "rzx"])
def test_folding_an_angle_keeps_the_gate(gate):
    backend, source, angle = Lab([(0, 1)], more=["rzz", "rx"]), QuantumCircuit(2), Parameter("angle")
    for each in (angle, -0.4, 2.0, -2.5, 4.0, 7.0):
        getattr(source, gate)(each, 0, 1)
        source.ry(0.3, 0)
    circuit = native_circuit(source, backend, Device(backend), [0, 1])
    assert circuit.count_ops()["rzz"] >= 5
    assert is_valid_rzz_pub(SamplerPub.coerce((circuit, [-1.1], 1))) == ""
    assert Operator(circuit.assign_parameters([-1.1])).equiv(Operator(source.assign_parameters([-1.1])))


@pytest.mark.parametrize("more", [["measure_2"], ["measure_2", "reset_2"]])
def test_a_devices_quicker_instructions_serve_in_mid_circuit_and_are_those_calibrated(more):
    backend = Lab(LINE, more=more)
    runner = JobRunner(backend, JobOptions())
    counts = job(Bath(PAIR, beta=1, ancillas=1, backend=backend), 3)[0].count_ops()
    # The hot start reads both spins, then come three rounds, and the last readout is the usual one.
    assert (counts["measure_2"], counts["measure"], counts["reset_2" if "reset_2" in more else "reset"]) == (5, 2, 3)
    assert (reported_misread(backend, [4]), measured_misread(runner, [4])) == (((0.003, 0.003),), ((1, 0),))


def test_a_remote_cirq_sampler_needs_a_budget_and_gets_whole_batches(caplog):
    class Remote(cirq.Sampler):
        batches = ()

        def run_sweep(self, program, params, repetitions=1):
            return cirq.Simulator(seed=0).run_sweep(program, params, repetitions)

        def run_batch(self, programs, params_list=None, repetitions=1):
            self.batches += (len(programs) * repetitions,)
            return super().run_batch(programs, params_list, repetitions)

    bath = Bath({"Z": 1, "X": 0.5}, beta=1, backend=(remote := Remote()))
    with pytest.raises(InvalidInputError, match="a device needs a budget"):
        run_sampler(bath, progress=False)
    assert remote.batches == ()
    status = run_sampler(bath, seed=1, base_depth=1, max_depth=2, max_shots=24, progress=False).status
    assert (status.reason, sum(remote.batches)) == ("budget_exhausted", status.shots)
    assert len(remote.batches) < status.shots / 4
    assert "better used with shots_per_schedule" in caplog.text
