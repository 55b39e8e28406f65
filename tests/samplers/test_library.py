"""From a Hamiltonian to a verdict and a figure, in Python."""

import inspect
import json
import logging
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import qutip
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.primitives import SamplerV2

from monitor_service import EventBatch, GroupBatch, InvalidInputError, RunConfig, check_record, plot_run
from monitor_service.records.writer import write_record
from sampler_adapters import OneAncillaSampler, Simulator, WeakMeasurement, attach, run_sampler, save_result
from sampler_adapters.physics import pauli_sum
from sampler_adapters.qiskit.circuits import FramedCircuit
from sampler_adapters.studies import calibrate
from testbed.streams import CONFIG, full_record, stored

TERMS = {"ZZ": -1.0, "XI": -0.5, "IZ": 0.3, "YX": 0.2}
MATRIX = pauli_sum([(size, string) for string, size in TERMS.items()])
QUIET = {"seed": 1, "progress": False}


def test_every_form_of_a_hamiltonian_gives_the_same_run(tmp_path):
    (tmp_path / "h.txt").write_text("".join(f"{size} {string}\n" for string, size in TERMS.items()))
    forms = [TERMS, MATRIX, SparsePauliOp.from_list(TERMS.items()), qutip.Qobj(MATRIX), tmp_path / "h.txt"]
    first, *others = (run_sampler(Simulator(form, beta=1), tolerance=0.1, **QUIET) for form in forms)
    assert first.status.converged
    for result in others:
        assert result.record.omega == pytest.approx(first.record.omega)


def test_a_result_shows_itself_and_outlives_its_monitor(tmp_path):
    coarse = {"temperature_tolerance": 0.25, "memory_tolerance": 0.15}
    result = run_sampler(Simulator(TERMS, beta=1, sigma_e=0.5), goal="temperature", **coarse, **QUIET)
    assert str(result.status).startswith("Converged: ")
    assert f'<td style="text-align:left">{result.status.sufficient_depth:,}</td>' in result._repr_html_()
    assert [axes.get_title(loc="left") for axes in result.plot().axes][:2] == [
        "(a) Temperature against depth",
        "(b) Energy against depth",
    ]
    with (tmp_path / "record.csv").open("w") as file:
        write_record(file, [result.record], with_steps_done=False)
    assert check_record(tmp_path / "record.csv", result.config).rungs == result.rungs
    plot_run(tmp_path / "record.csv", result.config, views=["energy"], output=tmp_path / "energy.svg")
    assert (tmp_path / "energy.svg").stat().st_size


def interrupt(status):
    raise KeyboardInterrupt


def test_an_interrupted_run_resumes_with_its_own_seed(tmp_path):
    sampler, place = Simulator(TERMS, beta=1), {"store": tmp_path / "runs.db", "name": "run", "tolerance": 0.03}
    assert not run_sampler(sampler, seed=7, progress=interrupt, **place).status.should_stop
    resumed = run_sampler(sampler, progress=False, **place)
    assert (resumed.seed, resumed.status) == (7, run_sampler(sampler, seed=7, progress=False, tolerance=0.03).status)


SHOTS = {"kind": "ensemble", "base_depth": 16, "tolerance": 1e-6, "max_shots": 1000}


def test_an_interrupted_ensemble_resumes_with_its_own_seed(client):
    sampler, place = Simulator(TERMS, beta=1), {"monitor": client, "name": "run", **SHOTS}
    first = run_sampler(sampler, progress=interrupt, **place)
    assert run_sampler(sampler, seed=5, progress=interrupt, **place).seed == 5
    assert run_sampler(sampler, progress=interrupt, **place).seed == first.seed
    place["name"] = "alone"
    run_sampler(sampler, seed=7, progress=interrupt, **place)
    resumed = run_sampler(sampler, progress=False, **place)
    assert resumed.status == run_sampler(sampler, seed=7, progress=False, **SHOTS).status


def test_two_samplers_with_no_seed_feed_one_ensemble_different_shots(client, caplog):
    sampler, place, joined = Simulator(TERMS, beta=1), {"monitor": client, "name": "run", **SHOTS}, []

    def let_another_join(status):
        if not joined:
            joined.append(run_sampler(sampler, progress=interrupt, **place))

    result = run_sampler(sampler, progress=let_another_join, **place)
    omega = stored(client, "run").omega.tolist()
    assert (result.status.shots, result.seed != joined[0].seed, "Another sampler" in caplog.text) == (1000, True, True)
    assert len(set(omega)) == len(omega) > 0


def test_an_ensemble_with_no_seed_on_record_goes_on_with_a_new_one(client, caplog):
    sampler = Simulator(TERMS, beta=1)
    begun = run_sampler(sampler, monitor=client, name="model", seed=7, progress=interrupt, **SHOTS)
    model = client.get_run("model")
    with client.open_run("run", model.config, tags={"sampler": model.tags["sampler"]}, source="seed-7") as run:
        run.record_batch(stored(client, "model"))
    resumed = run_sampler(sampler, monitor=client, name="run", progress=False, **SHOTS)
    assert begun.status.shots < resumed.status.shots == 1000
    assert "no seed on record" in caplog.text


def test_the_client_logs_each_new_warning_once(client, caplog):
    with caplog.at_level(logging.WARNING), client.open_run("astray", CONFIG) as run:
        for seed in range(6):
            run.record_batch(EventBatch(full_record(4000, seed, mean=0.5).omega))
            run.flush()
    assert caplog.text.count("off_target") == 1


SAMPLERS = {
    "simulator": lambda: Simulator(TERMS, beta=1, delta=1e-4),
    "one ancilla in NumPy": lambda: OneAncillaSampler(TERMS, beta=1, strength=1e-3),
    "one ancilla on Aer": lambda: OneAncillaSampler(
        TERMS, beta=1, strength=1e-3, backend="aer", cutoff=1, slices=40, shots_per_schedule=200
    ),
    "weak measurement": lambda: WeakMeasurement(TERMS, beta=1, delta=1e-4, register_qubits=2),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_every_protocol_prepares_a_start_and_measures_its_energy(name):
    sampler, rng = SAMPLERS[name](), np.random.default_rng(0)
    vector = np.array([0.5, 0.5j, -0.5, 0.5])
    exact = {"hot": 0.0, "10": MATRIX[2, 2].real, "ground": np.linalg.eigvalsh(MATRIX)[0]}
    for given, energy in [*exact.items(), (vector, np.vdot(vector, MATRIX @ vector).real), ("cold", None)]:
        start = sampler.start(given)
        assert start.energy == pytest.approx(energy, abs=1e-9) if energy is not None else start.energy < -1.2
        assert sampler.measured_shots(start)(3000, 1, rng).energy.mean() == pytest.approx(start.energy, abs=0.1)


def test_one_ancilla_is_calibrated_like_the_simulator():
    sampler = OneAncillaSampler({"Z": 0.6, "X": 0.3}, beta=1)
    found = calibrate(sampler, 0.05)
    result = run_sampler(sampler, found.ensemble_config, **QUIET)
    assert result.status.converged
    channel = sampler.channel()
    step = np.eye(4) + channel.change
    state = np.linalg.matrix_power(step, result.status.sufficient_depth) @ (np.eye(2).ravel() / 2)
    assert abs(channel.energy(state.reshape(2, 2)) - channel.gibbs_energy) < 0.05


def test_saved_results_of_two_starts_attach_as_one_run(tmp_path):
    sampler, rng = OneAncillaSampler({"Z": 0.6, "X": 0.3}, beta=1, backend="aer"), np.random.default_rng(0)
    for word in ("hot", "cold"):
        framed = FramedCircuit(sampler.circuit, sampler.start(word), sampler.hamiltonian)
        values, manifest = framed.draw(2, 80, rng)
        result = SamplerV2(seed=int(rng.integers(2**40))).run([(framed.circuit(2), values, 5)]).result()
        save_result(result, tmp_path / f"{word}.json", manifest)
    with pytest.raises(InvalidInputError, match="--starts"):
        attach(tmp_path, progress=False)
    record = attach(tmp_path, starts="hot,cold", progress=False).record
    assert isinstance(record, GroupBatch)
    assert (sorted(record.start), record.shots.tolist()) == (["cold"] * 40 + ["hot"] * 40, [10] * 80)
    assert record.energy[record.start == "cold"].mean() < record.energy[record.start == "hot"].mean() - 0.2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "hot", "starts": "hot,cold"}, "either --start or --starts"),
        ({"starts": "hot=0,cold=-1"}, "names alone"),
        ({"starts": "hot,tepid"}, "tepid"),
    ],
)
def test_bad_starts_are_refused(options, message):
    with pytest.raises(InvalidInputError, match=message):
        run_sampler(Simulator(TERMS, beta=1), **options)


def test_saved_settings_with_starts_run_again():
    sampler = Simulator(TERMS, beta=1, sigma_e=0.5)
    first = run_sampler(sampler, goal="steady", max_shots=500, **QUIET)
    assert run_sampler(sampler, RunConfig(**json.loads(first.config.model_dump_json())), **QUIET).status == first.status


def test_a_new_protocol_is_one_class_and_one_line():
    example = Path(__file__).parents[2] / "examples/classical_ising.py"
    model = "--model mixed-field --lattice torus --qubits 16 --coupling -1 --field 0 --longitudinal-field 0"
    flags = f"{model} --beta 0.35 --noise 0.1 --goal steady --seed 0 --json".split()
    done = subprocess.run([sys.executable, example, *flags], capture_output=True, text=True, timeout=120)
    assert (done.returncode, json.loads(done.stdout)["reason"]) == (0, "steady"), done.stderr


PACKAGES = ["monitor_service", "sampler_adapters"] + [
    f"sampler_adapters.{name}"
    for name in "physics bits simulator one_ancilla studies qutip qiskit.backends qiskit.results qiskit.saved".split()  # noqa: SIM905
]


@pytest.mark.parametrize("package", PACKAGES)
def test_a_public_function_says_what_it_takes_and_returns(package):
    module = import_module(package)
    for function in filter(inspect.isfunction, (getattr(module, name) for name in module.__all__)):
        text, signature = inspect.getdoc(function), inspect.signature(function)
        assert [name for name in signature.parameters if f"    {name}: " not in text] == [], function
        assert "Returns:" in text or signature.return_annotation is None, function
