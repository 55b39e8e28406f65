"""Every sampler and backend measures observables, and they agree with exact values."""

import json

import cirq
import numpy as np
import pytest
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_aer.primitives import SamplerV2
from scipy.linalg import expm

from examples.classical_ising import ClassicalIsing
from monitor_service import ConfigMismatchError, Energy, InvalidInputError, RunConfig, write_config
from monitor_service.report.words import interval_phrase
from sampler_adapters import Bath, OneAncillaSampler, Simulator, WeakMeasurement, attach, run_sampler, save_result
from sampler_adapters.bits import Manifest, decode_bits
from sampler_adapters.bits.frame import CircuitFrame
from sampler_adapters.physics import Hamiltonian, Relaxation, System, mixed_field_ising, pauli_sum
from sampler_adapters.physics.evolution.dynamics import ChannelEvolution
from sampler_adapters.physics.observables import means_in
from sampler_adapters.physics.symmetries import Symmetry
from sampler_adapters.planning import plan
from testbed.processes import run_command

TERMS = {"ZZ": -1.0, "XI": -0.5, "IZ": 0.3, "YX": 0.2}
OPERATORS = {"local": {"IZ": 1.0, "XI": 0.5, "II": 2.0}, "y": {"IY": 1.0}, "pair": {"YZ": 1.0, "XY": -0.5}}
VECTOR = np.array([0.7, 0.5j, -0.1, 0.3 + 0.4j])
QUIET = {"seed": 1, "progress": False}
STEADY = {"goal": "steady", "max_shots": 400}


def exact_means(state):
    return {name: np.trace(state @ pauli_sum(terms)).real for name, terms in OPERATORS.items()}


def assert_agrees(sampler, shots, depth, state):
    planned = plan(sampler, start=VECTOR, observables=OPERATORS)
    (source,) = planned.shots(sampler).values()
    groups = source(shots, depth, np.random.default_rng(0))
    exact = exact_means(state) | {"energy": np.trace(state @ pauli_sum(TERMS)).real}
    for name, values in (groups.observables | {"energy": groups.energy}).items():
        error = values.std() / np.sqrt(len(values))
        assert abs(values.mean() - exact[name]) < 4 * error < 0.6, name
    assert set(groups.observables) == set(OPERATORS)


def test_the_simulators_observables_follow_exact_evolution():
    sampler = Simulator(TERMS, beta=1, delta=2.0**-8)
    assert_agrees(sampler, 4000, 256, Relaxation(sampler.lindbladian, VECTOR).state(1.0))


@pytest.mark.parametrize(
    ("make", "shots"),
    [
        (lambda: OneAncillaSampler(TERMS, beta=1, envelope_width=1), 4000),
        (lambda: OneAncillaSampler(TERMS, beta=1, backend="aer", envelope_width=0.3, shots_per_schedule=4), 2400),
        (lambda: WeakMeasurement(TERMS, beta=1, register_qubits=3), 2400),
    ],
    ids=["one ancilla", "one ancilla on Aer", "weak measurement"],
)
def test_the_papers_circuits_have_the_observables_of_their_channels(make, shots):
    sampler = make()
    assert_agrees(sampler, shots, 1, ChannelEvolution(sampler.channel(), VECTOR).state(1))


@pytest.mark.parametrize("backend", ["numpy", "aer", "aer_mps", "cirq"])
def test_a_baths_observables_are_those_of_a_round_worked_out_in_matrices(backend):
    """One slice, on an ancilla in |0⟩ with a fixed splitting: half a kick, free evolution, and half a kick."""
    sharing = {} if backend == "numpy" else {"shots_per_schedule": 5 if backend == "cirq" else 1}
    choices = {"splitting": 1.5, "ancilla_state": "ground", "paulis": "Y", "duration": 0.3, "slices": 1}
    bath = Bath(TERMS, beta=1, backend=backend, **choices, **sharing)
    (site,) = bath.design.sites
    kick = expm(-0.5j * bath.rounds.pulse(1)[0] * pauli_sum({"XYI" if site else "XIY": 1}))
    drift = np.eye(4)
    for term in bath.design.gates.drift:
        drift = expm(-1j * pauli_sum({term.string(2): term.coefficient})) @ drift
    free = np.kron(np.diag([1, np.exp(-1.5j * 0.3)]), drift)
    branches = (kick @ free @ kick @ np.kron([1, 0], VECTOR)).reshape(2, 4)
    planned = plan(bath, starts={"given": VECTOR, "other": "hot"}, observables=OPERATORS)
    groups = bath.observed_shots(planned.starts[0], planned.observables)(1500, 1, np.random.default_rng(0))
    for name, exact in exact_means(branches.T @ branches.conj()).items():
        values = groups.observables[name]
        assert abs(values.mean() - exact) < 4 * values.std() / np.sqrt(len(values)) + 1e-5 < 0.6, name


def test_means_without_a_matrix_are_those_with_one():
    rng = np.random.default_rng(0)
    small, rest = (rng.normal(size=(3, 2 * size)).view(complex) for size in (4, 256))
    rest /= np.linalg.norm(rest, axis=1, keepdims=True)
    states = np.array([np.kron(*pair) for pair in zip(small, rest, strict=True)])
    terms = {"XY": 0.3, "YZ": -1.0, "YY": 0.7, "IZ": 0.2, "II": 1.0}
    wide = Hamiltonian([(string, (9, 8), size) for string, size in terms.items()], 10)
    assert means_in(states, {"wide": wide})["wide"] == pytest.approx(np.vecdot(small, small @ pauli_sum(terms).T).real)


def test_the_classical_example_measures_the_gibbs_state():
    model = mixed_field_ising(4, coupling=-0.4, field=0, longitudinal_field=0.3)
    sampler, spin = ClassicalIsing(model, beta=1, measure_energy=True), pauli_sum({"IIIZ": 1})
    groups = plan(sampler, observables={"z": "Z0 + X1"}).shots(sampler)["hot"](4000, 200, np.random.default_rng(0))
    weights = np.exp(-model.matrix.diagonal())
    for values, matrix in ((groups.observables["z"], spin), (groups.energy, model.matrix)):
        exact = np.average(matrix.diagonal(), weights=weights)
        assert values.mean() == pytest.approx(exact, abs=4 * values.std() / np.sqrt(4000))


@pytest.mark.parametrize("kind", [Simulator, OneAncillaSampler, Bath])
def test_observables_leave_a_seeds_shots_as_they_were(kind):
    sampler = kind(TERMS, beta=1)
    observed = plan(sampler, goal="steady", observables=OPERATORS).shots(sampler)["hot"]
    sources = observed, sampler.measured_shots(sampler.start("hot"))
    ours, plain = (source(50, 30, np.random.default_rng(0)) for source in sources)
    assert len(plain.omega)
    assert (ours.omega.tolist(), ours.energy.tolist()) == (plain.omega.tolist(), plain.energy.tolist())


def test_a_run_reports_the_gibbs_values_and_declares_the_spans():
    sampler = Simulator(TERMS, beta=1, sigma_e=0.5)
    result = run_sampler(sampler, goal="temperature", observables=OPERATORS, **QUIET)
    gibbs = expm(-pauli_sum(TERMS))
    for name, exact in exact_means(gibbs / gibbs.trace()).items():
        assert result.status.observables[name].value == pytest.approx(exact, abs=0.05)
    spans = {each.name: each.span for each in result.config.observables}
    assert spans == pytest.approx({"local": 3, "y": 2, "pair": 3, "overlap": 2})
    assert result.config.noise_free


def test_the_overlap_is_1_in_the_cold_start_with_or_without_qubits():
    qutrit = System(np.diag([1.0, -1, 0]), [np.ones((3, 3)) / 3], ["all"])
    for system, span in ((qutrit, 1), (mixed_field_ising(3, field=3), 2)):
        sampler = Simulator(system, beta=1)
        planned = plan(sampler, goal="steady")
        cold, overlap = planned.starts[1].dense, planned.observables["overlap"].matrix
        assert np.vdot(cold, overlap @ cold) == pytest.approx(1)
        assert np.ptp(np.linalg.eigvalsh(overlap)) == pytest.approx(span)
        assert planned.config.observables[-1][:2] == ("overlap", span)


def test_the_overlap_adds_no_basis_to_a_circuit():
    """The cold start is a basis state, and the energy measures qubit 2 only in X."""
    bath = Bath({"IZZ": -2, "IIZ": -1, "XII": 0.1}, beta=1, backend="aer")
    planned = plan(bath)
    overlap = planned.observables["overlap"]
    assert {term.string(3): term.coefficient for term in overlap.terms} == {"IIZ": 0.5, "IZI": 0.5}
    assert CircuitFrame(planned.starts[1], bath.hamiltonian, {"overlap": overlap}).bases == 1


def test_a_term_is_read_in_every_basis_that_measures_it():
    bath = Bath({"ZZ": -1, "XI": 0.5}, beta=1, backend="aer")
    ((circuit, values, _), *_) = bath.pubs(1, 2, seed=0, observables={"z": {"IZ": 1}, "zz": {"ZZ": 1}})
    manifest = Manifest.parse(circuit.metadata["gibbs_monitor"])
    assert (manifest.version, len(values)) == (3, 2)
    assert manifest.observables["z"].bases == (((0.5, (0,)),), ((0.5, (0,)),))
    assert manifest.observables["zz"].bases == (((1.0, (0, 1)),), ())


OWN = {
    "version": 3,
    "protocol": "weak_measurement",
    "steps": 1,
    "registers": [["accept", 1], ["omega", 1], ["last", 2]],
    "settings": {"beta": 1, "sigma_e": 1},
    "accept": [{"field": {"name": "accept"}, "equals": 1}],
    "frequency": {"name": "omega"},
    "grid": [-1, 1],
    "energy": {"name": "last", "bases": [[[1, [0, 1]]]]},
    "observables": {"z": {"name": "last", "constant": 1, "bases": [[[2, [1]]]]}},
}


def test_a_manifest_of_ones_own_gives_observables():
    groups = decode_bits([[1, 0, 1, 0], [0, 0, 1, 1]], Manifest.parse(OWN), keep_order=True)
    assert (groups.energy.tolist(), groups.observables["z"].tolist()) == ([-1, 1], [3, -1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "observables needs version 3"),
        ({"energy": None}, "give energy too"),
        ({"observables": {"z": {"name": "last", "bases": [[], []]}}}, "'z' lists 2 bases and the energy 1"),
        ({"observables": {"z": {"name": "last", "bases": [[[1, [2]]]]}}}, "'z' needs 3 bits"),
        ({"observables": {"current": OWN["energy"]}}, "built-in reading"),
    ],
)
def test_a_manifest_with_bad_observables_is_refused(change, message):
    with pytest.raises(InvalidInputError, match=message):
        Manifest.parse(OWN | change)


def test_pubs_keep_their_observables_through_a_file_and_attach(tmp_path):
    bath = Bath(TERMS, beta=1, backend="aer", strength=1e-6, duration=1e-6)
    for name, observables in (("job", {"z": "Z0"}), ("other", {"x": "X0"})):
        pubs = bath.pubs(1, 12, seed=len(name), starts="01,10", observables=observables)
        save_result(SamplerV2(seed=len(name) << 20).run(pubs).result(), tmp_path / f"{name}.json")
    result = attach(tmp_path / "job.json", progress=False)
    record = result.record
    assert set(zip(record.start, record.observables["z"], strict=True)) == {("01", -1), ("10", 1)}
    assert not result.config.noise_free
    with pytest.raises(InvalidInputError, match=r"other\.json: its observables are .*'x'"):
        attach(tmp_path, progress=False)


def test_only_backends_without_noise_say_so():
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.01, 2), "rzz")
    free = ["numpy", "aer", "cirq", AerSimulator()]
    others = ["aer_mps", "fake_manila", AerSimulator(noise_model=noise), cirq.DensityMatrixSimulator()]
    assert [Bath(TERMS, beta=1, backend=each).noise_free for each in free + others] == [True] * 4 + [False] * 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observables": {"z": {"Z": 1}}}, "'z' has 1 qubit, and the system has 2 qubits"),
        ({"observables": {"z": "Z2"}}, "'z' has 3 qubits"),
        ({"observables": {"z": np.eye(3)}}, "'z' has dimension 3"),
        ({"observables": {"z": cirq.Z(cirq.GridQubit(0, 1))}}, "'z' has 1 qubit"),
        ({"observables": {"up": np.triu(np.ones((4, 4)))}}, "'up': the operator is not Hermitian"),
        ({"observables": {"z": "absent.txt"}}, "no file 'absent.txt'"),
        ({"observables": {"energy": TERMS}}, "built-in reading"),
        ({"observables": {f"o{k}": TERMS for k in range(65)}}, "the limit for a run is 64"),
        ({"observables": ["ZZ"]}, "must map names to operators"),
        ({"observables": OPERATORS, "kind": "chain"}, "a chain has none"),
    ],
)
def test_bad_observables_are_refused_before_a_run_is_made(client, options, message):
    with pytest.raises(InvalidInputError, match=message):
        run_sampler(Simulator(TERMS, beta=1), monitor=client, **options)
    assert not list(client.list_runs())


@pytest.mark.parametrize("method", ["shots", "measured_shots"])
@pytest.mark.parametrize("kind", [Simulator, Bath])
def test_a_subclass_that_makes_its_own_shots_runs_as_it_did(kind, method):
    calls = []

    def own(self, start=None):
        calls.append(start.name)
        return getattr(kind, method)(self, start)

    sampler = type("Own", (kind,), {method: own})(TERMS, beta=1)
    result = run_sampler(sampler, **STEADY, **QUIET)
    assert (result.config.observables, result.config.noise_free, result.record.observables) == ((), False, {})
    assert calls == (["hot", "cold"] if method == "measured_shots" else [])
    with pytest.raises(InvalidInputError, match="Own makes its own shots"):
        run_sampler(sampler, observables=OPERATORS)


def test_a_saved_configuration_says_nothing_of_the_next_sampler():
    saved = plan(Simulator(TERMS, beta=1), goal="steady", observables=OPERATORS).config
    saved = RunConfig(**saved.model_dump(include={"goal", "starts", "observables", "noise_free"}))
    config = plan(Bath(TERMS, beta=1, backend="aer_mps"), saved).config
    assert (saved.noise_free, config.noise_free) == (True, False)
    names = {each.name for each in config.observables}
    assert "overlap" in names
    assert not names & OPERATORS.keys()


def test_the_command_takes_observables_as_text_or_files_with_one_start(tmp_path):
    (tmp_path / "zz.txt").write_text("1 IZZ\n")
    write_config(
        RunConfig(
            beta=1,
            sigma_e=1,
            goal="temperature",
            rate="metropolis",
            kind="ensemble",
            base_depth=1,
            noise_free=True,
            observables=[("a",)],
        ),
        tmp_path / "c",
    )
    flags = [
        "--observable",
        "mz=0.5 Z0 + 0.5 Z1",
        "--observable",
        f"zz={tmp_path / 'zz.txt'}",
        "--config",
        tmp_path / "c",
    ]
    budget = "--start 000 --depth 1 --max-depth 1 --max-shots 400 --energy-tolerance 0.1 --seed 0 --json"
    done = run_command("gibbs-sample", "simulate", *flags, *budget.split())
    (reading,) = json.loads(done.stdout)["rungs"][-1]["readings"]
    assert reading["start"] == "000"
    assert {name: reading["observables"][name]["value"] for name in ("mz", "zz")} == pytest.approx(
        {"mz": 1, "zz": 1}, abs=0.02
    )


def test_a_name_keeps_its_operator_when_a_run_is_resumed(tmp_path):
    run = {"name": "run", "store": tmp_path / "runs.db", **STEADY, **QUIET}
    sampler = Simulator(TERMS, beta=1)
    first = run_sampler(sampler, observables={"z": "Z0 + Z1"}, **run)
    assert run_sampler(sampler, observables={"z": {"ZI": 1, "IZ": 1}}, **run).status.events == first.status.events
    with pytest.raises(ConfigMismatchError, match="observables"):
        run_sampler(sampler, observables={"z": "Z0 - Z1"}, **run)


def test_a_name_keeps_its_operator_when_jobs_are_attached(tmp_path):
    bath, jobs = Bath(TERMS, beta=1, backend="aer"), tmp_path / "jobs"
    jobs.mkdir()
    for seed, operator in enumerate(["Z0", "Z1"]):
        pubs = bath.pubs(1, 6, seed=seed, starts="01,10", observables={"z": operator})
        save_result(SamplerV2(seed=seed << 20).run(pubs).result(), jobs / f"{seed}.json")
    run = {"name": "run", "store": tmp_path / "runs.db", "progress": False}
    attach(jobs / "0.json", **run)
    for source, options in ((jobs, {"progress": False}), (jobs / "1.json", run)):
        with pytest.raises(InvalidInputError, match=r"'z' is the mean of 1 Z1, and that of .* is the mean of 1 Z0"):
            attach(source, **options)


def test_rounding_does_not_make_another_configuration():
    def config(number):
        computed = {"observables": [("z", number)], "starts": [("cold", number), ("hot", 0.0)]}
        return RunConfig(goal="steady", base_depth=1, own_error=f"β = {number}", **computed)

    assert config(2.0).differences(config(2 + 1e-15)) == []
    assert set(config(2.0).differences(config(2.001))) == {"observables", "starts"}


def test_a_saved_configuration_names_the_observables_that_it_cannot_measure(caplog):
    sampler = Simulator(TERMS, beta=1)
    saved = plan(sampler, goal="steady", observables=OPERATORS).config
    plan(sampler, saved, observables={"y": "Y0"})
    assert "the observables ['local', 'pair'] are not measured" in caplog.text


def test_conserved_quantities_add_at_most_two_bases_to_a_circuit(caplog):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]
    coupling = turn @ np.diag([1.0, -1] * 4) @ turn.T
    chain = {"ZZI": -1, "IZZ": -0.7, "XII": 0.4, "IXI": 0.5, "IIX": 0.3}
    dear = Symmetry("dear", Hamiltonian.of_matrix(coupling), "a dense operator", True, "do this")
    cheap = Symmetry("cheap", Hamiltonian([("YYY", [0, 1, 2], 1)]), "a string", True, "do that")

    class Probed(Bath):
        def probes(self, starts):
            return [dear, cheap], []

    assert set(plan(Probed(chain, beta=1), goal="steady").observables) == {"dear", "cheap", "overlap"}
    sampler = Probed(chain, beta=1, backend="aer")
    planned = plan(sampler, goal="steady")
    assert set(planned.observables) == {"cheap", "overlap"}
    assert CircuitFrame(planned.starts[0], sampler.hamiltonian, planned.observables).bases == 3
    assert "a dense operator is conserved, but would take too many bases" in caplog.text


def test_circuits_keep_a_conserved_parity_in_the_added_start():
    sampler = Bath({"ZZ": -1, "XI": -0.8, "IX": -0.6}, beta=1, paulis="X", backend="aer")
    shots = plan(sampler, goal="steady").shots(sampler)
    hot, sector = (shots[name](40, 2, np.random.default_rng(0)).observables["product_X"] for name in ("hot", "sector"))
    assert (set(hot), len(set(sector))) == ({-1, 1}, 1)


def test_an_interval_has_no_negative_zero():
    assert interval_phrase(Energy(-0.001, -0.501, 0.499, "measured")) == "0.00 ± 0.50"


def test_a_saved_sector_start_serves_the_same_sampler_and_a_mended_one(caplog):
    terms = {"ZZ": -1, "XI": -0.8, "IX": -0.6}
    stuck = Bath(terms, beta=1, paulis="X")
    saved = plan(stuck, goal="steady").config
    assert plan(stuck, saved).config.start_names == saved.start_names == ("hot", "cold", "sector")
    # A command checks its flags so, before it runs.
    assert plan(stuck, saved, with_defaults=False).config.start_names == ("hot", "cold")
    assert "left out" not in caplog.text
    assert plan(Bath(terms, beta=1), saved).config.start_names == ("hot", "cold")
    assert "the start 'sector' is left out" in caplog.text
