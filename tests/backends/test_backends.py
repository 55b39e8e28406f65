"""Running circuits, with toy samplers whose records are known exactly."""

from itertools import islice

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import ClassicalRegister, QuantumRegister
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator

from monitor_service import EventBatch, InvalidInputError, RunConfig
from sampler_adapters import Bath, drive, follow_advice
from sampler_adapters.bits import Manifest
from sampler_adapters.qiskit import backends, runner
from sampler_adapters.qiskit.backends import aer_chain, backend_shots, find_backend
from testbed.streams import columns


class Toy:
    """Each step turns the system qubit by an angle about X and reads it through an ancilla, as omega = ±1."""

    system_qubits = 1

    def __init__(self, angle):
        self.angle, self.settings = angle, {"center": 0}

    def circuit(self, steps):
        circuit = QuantumCircuit(QuantumRegister(2), ClassicalRegister(steps, "bit"), ClassicalRegister(1, "zero"))
        for step in range(steps):
            circuit.rx(self.angle, 0)
            circuit.cx(0, 1)
            circuit.measure(1, step)
            circuit.reset(1)
        return circuit

    def draw(self, steps, schedules, rng):
        fields = {"frequency": {"name": "bit"}, "accept": [{"field": {"name": "zero", "stride": 0}, "equals": 0}]}
        layout = {"version": 1, "protocol": "weak_measurement", "steps": steps, "registers": {"bit": steps, "zero": 1}}
        return None, Manifest.parse(layout | fields | {"grid": [-1, 1], "settings": self.settings})


def test_a_chain_carries_its_state_from_job_to_job(monkeypatch):
    # With an odd number of flips in a job, a chain that started afresh would break the alternation.
    monkeypatch.setattr(backends, "_GATES_PER_JOB", 4 * 7)
    record = EventBatch.join(list(islice(aer_chain(Toy(np.pi), seed=0), 12)))
    assert record.step.tolist() == list(range(1, 85))
    assert (record.omega[1:] == -record.omega[:-1]).all()


def test_a_chain_is_fixed_by_its_seed_and_its_jobs_differ(monkeypatch):
    monkeypatch.setattr(backends, "_GATES_PER_JOB", 4 * 60)
    first, again, other = (
        [tuple(job.omega) for job in islice(aer_chain(Toy(np.pi / 2), seed=s), 3)] for s in (5, 5, 6)
    )
    assert first == again
    assert len({*first, *other}) == 6


@pytest.mark.parametrize("name", ["aer", "fake_manila", "generic"])
def test_no_job_repeats_a_shot_of_another(name):
    backend = GenericBackendV2(2, seed=0, noise_info=False) if name == "generic" else find_backend(name)
    sample = backend_shots(Toy(np.pi / 2), backend)
    jobs = [sample(4, 40, np.random.default_rng(seed)).omega.reshape(4, 40) for seed in (5, 6, 5)]
    assert len({tuple(shot) for job in jobs[:2] for shot in job}) == 8
    assert (jobs[0] == jobs[2]).all()


def test_each_depth_shows_its_cost_before_it_runs_and_the_budgets_hold(client):
    seen = []
    sample = backend_shots(Toy(0.3), find_backend("aer"), on_cost=seen.append)

    def logged(shots, depth, rng):
        batch = sample(shots, depth, rng)
        assert seen[-1].steps == depth
        return batch

    config = RunConfig(kind="ensemble", center=0, base_depth=2, tolerance=0.05, max_depth=8, max_shots=5000)
    with client.open_run("toy", config) as run:
        status = drive(follow_advice(logged, run, seed=0), run)
    assert (status.reason, status.shots <= 5000) == ("budget_exhausted", True)
    assert [(cost.steps, cost.two_qubit_gates) for cost in seen] == [(2, 2), (4, 4), (8, 8)]


@pytest.mark.parametrize("name", ["quantinuum", "fake_nowhere"])
def test_an_unknown_backend_is_named(name):
    with pytest.raises(InvalidInputError, match=name):
        find_backend(name)


def test_a_backend_that_is_too_small_says_so():
    with pytest.raises(InvalidInputError, match="cannot run this circuit"):
        backend_shots(Toy(1), find_backend("fake_armonk"))(1, 1, np.random.default_rng(0))


@pytest.mark.parametrize("name", ["aer", "aer_mps"])
def test_aer_gives_the_same_shots_on_any_number_of_cores(name, monkeypatch):
    bath, records = Bath({"ZZ": -1, "XI": 0.5}, beta=1, backend=name, shots_per_schedule=2), []
    sample = bath.shots(bath.start("hot"))
    for cores in (1, 3):
        monkeypatch.setattr(runner, "available_cores", lambda cores=cores: cores)
        records.append(columns(sample(40, 2, np.random.default_rng(0))))
    assert records[0] == records[1]


@pytest.mark.parametrize(("own", "threads"), [({}, 2), ({"max_parallel_threads": 1}, 1)])
def test_aer_shares_schedules_among_the_cores_unless_its_options_say_otherwise(own, threads, monkeypatch):
    backend, jobs = AerSimulator(**own), []
    submit = backend.run
    monkeypatch.setattr(backend, "run", lambda *job, **options: jobs.append(submit(*job, **options)) or jobs[-1])
    monkeypatch.setattr(runner, "available_cores", lambda: 2)
    Bath({"ZZ": -1, "XI": 0.5}, beta=1, backend=backend).shots()(8, 1, np.random.default_rng(0))
    # OpenMP may allow fewer threads than are asked for.
    (idle := QuantumCircuit(1)).measure_all()
    allowed = (
        AerSimulator(max_parallel_experiments=2).run([idle] * 2, shots=1).result().metadata["parallel_experiments"]
    )
    assert jobs[-1].result().metadata["parallel_experiments"] == min(threads, allowed)
