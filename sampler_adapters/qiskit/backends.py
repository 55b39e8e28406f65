"""Finds a backend, measures its misreading, and runs circuits: as a chain on Aer, and as an ensemble on any backend."""

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from monitor_service import EventBatch, GroupBatch, InvalidInputError, MonitorError
from sampler_adapters.bits.flips import as_chain
from sampler_adapters.bits.manifest import Misread
from sampler_adapters.extras import needs_extra
from sampler_adapters.job_notes import short_hash
from sampler_adapters.physics.numerics import check_count
from sampler_adapters.physics.starts import Start, as_start
from sampler_adapters.qiskit.compiled import CircuitCost, Compiled, is_mps
from sampler_adapters.qiskit.device import is_device, is_ibm, mid_circuit_name
from sampler_adapters.qiskit.fusion import fused
from sampler_adapters.qiskit.options import JobOptions
from sampler_adapters.qiskit.protocol import SamplerCircuit
from sampler_adapters.qiskit.pubs import PubMaker
from sampler_adapters.qiskit.results import decode_result
from sampler_adapters.qiskit.runner import JobRunner, job_seed

with needs_extra():
    from qiskit import ClassicalRegister, QiskitError, QuantumCircuit, QuantumRegister, transpile
    from qiskit_aer import AerSimulator
    from qiskit_aer.library import SetStatevector

__all__ = ["aer_chain", "backend_shots", "find_backend"]


# Enough that a job's fixed cost is small, and few enough that a stop or Ctrl-C is heard within a second or so.
_GATES_PER_JOB = 10_000
_log = logging.getLogger(__name__)


def find_backend(name: str, *, instance: str | None = None) -> Any:
    """`aer`, `aer_mps`, a fake device such as `fake_manila`, or one such as `ibm_fez` of the saved IBM account.

    Args:
        name: The backend's name.
        instance: The name or CRN of the account's instance that has the device.

    Returns:
        A `BackendV2`.
    """
    if name == "aer":
        return AerSimulator()
    if name == "aer_mps":
        return mps_backend()
    if not name.startswith(("fake_", "ibm_")):
        raise InvalidInputError(f"backend is {name!r}; it must be aer, aer_mps, fake_NAME or ibm_NAME", field="backend")
    with needs_extra():
        from qiskit_ibm_runtime import fake_provider
    if name.startswith("fake_"):
        for kind in vars(fake_provider).values():
            if getattr(kind, "backend_name", None) == name:
                return kind()
        raise InvalidInputError(f"qiskit-ibm-runtime has no fake backend {name!r}", field="backend")
    from sampler_adapters.qiskit.jobs import saved_account

    try:
        return saved_account(instance).backend(name)
    except QiskitError as error:
        raise MonitorError(f"cannot reach {name}: {error.message}") from None


def aer_chain(
    sampler: SamplerCircuit,
    *,
    seed: int,
    start: Start | ArrayLike | None = None,
    on_cost: Callable[[CircuitCost], None] | None = None,
) -> Iterator[EventBatch]:
    """One endless trajectory. Each job starts in the state where the last one ended.

    Args:
        sampler: The circuit of a step.
        seed: Fixes the record.
        start: A state vector, or a density matrix to draw one from. The default is Haar-random.
        on_cost: Is told a job's size before the first is run.

    Returns:
        A batch for each job.
    """
    # Aer would drop qubits that a short circuit leaves idle, and its threads only slow so small a state down.
    backend = AerSimulator(method="statevector", enable_truncation=False, max_parallel_threads=1)
    steps = max(1, _GATES_PER_JOB // len(Compiled(sampler, backend, 1).circuit))
    compiled = Compiled(sampler, backend, steps)
    if on_cost is not None:
        on_cost(compiled.cost)
    rng = np.random.default_rng(seed)
    state = np.zeros(2**compiled.circuit.num_qubits, complex)
    dimension = 2**sampler.system_qubits
    state[:dimension] = as_start(start, dimension).vectors(dimension, 1, rng)[0]
    template = compiled.circuit.copy_empty_like()
    template.set_statevector(state / np.linalg.norm(state))
    template.compose(fused(compiled.circuit), inplace=True, copy=False)
    template.save_statevector()
    for done in count(0, steps):
        drawn, manifest = sampler.draw(steps, 1, rng)
        values = compiled.values(drawn)
        job = template if values is None else fused(template.assign_parameters(values[0]))
        job.data[0] = job.data[0].replace(operation=SetStatevector(state / np.linalg.norm(state)))
        result = backend.run(job, shots=1, memory=True, seed_simulator=job_seed(rng)).result()
        if not result.success:
            raise MonitorError(f"Aer failed: {result.status}")
        state = np.asarray(result.get_statevector())
        yield as_chain(decode_result(result, manifest), done)


def backend_shots(
    sampler: SamplerCircuit,
    backend: Any,
    *,
    shots_per_schedule: int = 1,
    on_cost: Callable[[CircuitCost], None] | None = None,
) -> Callable[[int, int, np.random.Generator], GroupBatch]:
    """A function of (shots, depth, generator), for `follow_advice`, that runs one job of at most that many shots.

    Every shot starts from |0…0⟩. Each depth is transpiled once, and each job carries its manifest. A job is cut down
    to what can be read back, and for an IBM device, or a fake one, to what IBM's limits allow.

    Args:
        sampler: The circuit of a step.
        backend: Any `BackendV2`.
        shots_per_schedule: For a circuit with a schedule, the shots that share one, and so make one group.
        on_cost: Is told the size of each depth's circuit before any shot of it is submitted.

    Returns:
        The source of shots.
    """
    return job_shots(pub_maker(sampler, backend, on_cost), job_runner(backend, JobOptions()), shots_per_schedule)


def job_runner(backend: Any, options: JobOptions) -> JobRunner:
    if not (is_ibm(backend) and is_device(backend)):
        return JobRunner(backend, options)
    from sampler_adapters.qiskit.runtime_runner import RuntimeRunner

    return RuntimeRunner(backend, options)


def pub_maker(sampler: SamplerCircuit, backend: Any, on_cost: Callable[[CircuitCost], None] | None) -> PubMaker:
    """A maker that tells each depth's cost, and refuses a depth that matrix products cannot follow."""

    def inspect(compiled: Compiled) -> None:
        if on_cost is not None:
            on_cost(compiled.cost)
        if is_mps(backend):
            check_truncation(compiled, sampler, backend)

    return PubMaker(sampler, backend, inspect)


def job_shots(
    maker: PubMaker, runner: JobRunner, shots_per_schedule: int
) -> Callable[[int, int, np.random.Generator], GroupBatch]:
    """A source of shots whose every batch is a job of one pub."""
    check_count("shots_per_schedule", shots_per_schedule)

    def sample(shots: int, depth: int, rng: np.random.Generator) -> GroupBatch:
        shared = min(shots_per_schedule, shots)
        schedules = min(shots // shared, runner.most_schedules([(maker, depth)], shared))
        return runner.run([maker.pub(depth, schedules, shared, rng)], rng)

    return sample


def is_exact(backend: Any) -> bool:
    """Whether the backend is Aer with no noise model, and with a method that truncates nothing."""
    return isinstance(backend, AerSimulator) and backend.options.noise_model is None and not is_mps(backend)


BOND_DIMENSION = 32
# The weight that a cut may drop whatever the bond's dimension.
_THRESHOLD = 1e-5
#: The most weight that may be dropped for each qubit in a round. It acts as a noise of about that rate.
MOST_DISCARDED = 2e-3


def mps_backend(bond_dimension: int = BOND_DIMENSION) -> Any:
    return AerSimulator(
        method="matrix_product_state",
        matrix_product_state_max_bond_dimension=bond_dimension,
        matrix_product_state_truncation_threshold=_THRESHOLD,
    )


def chain_order(spins: int, sites: Sequence[int]) -> list[int]:
    """Each wire's place in the chain of tensors, where an ancilla follows its spin."""
    return [int(place) for place in np.argsort(np.argsort([*range(spins), *sites], kind="stable"))]


def check_truncation(compiled: Compiled, sampler: SamplerCircuit, backend: Any) -> float:
    """Follow one trial shot, and refuse a depth at which too much of the state is dropped.

    Returns:
        The weight dropped, for each qubit and round.
    """
    steps, qubits = compiled.cost.steps, compiled.cost.qubits
    values = compiled.values(sampler.draw(steps, 1, np.random.default_rng(0))[0])
    circuit = compiled.circuit if values is None else compiled.circuit.assign_parameters(values[0])

    def logged(trial: Any) -> float:
        result = backend.run(trial, shots=1, seed_simulator=0, mps_log_data=True).result()
        text = result.results[0].metadata.get("MPS_log_data", "")
        return sum(map(float, re.findall(r"discarded_value=([-+.\de]+)", text)))

    # Aer's log may still hold what earlier trials dropped.
    empty = circuit.copy_empty_like()
    empty.measure(0, 0)
    earlier = logged(empty)
    discarded = (logged(circuit) - earlier) / steps / qubits
    _log.info("Truncation drops %.1e of the state for each qubit and round.", discarded)
    if discarded > MOST_DISCARDED:
        raise MonitorError(
            f"at a depth of {steps}, truncation drops {discarded:.1e} of the state for each qubit and round, and the "
            f"limit is {MOST_DISCARDED:g}; raise --bond-dimension, or use more ancillas, which keep entanglement low"
        )
    return discarded


CALIBRATION_SHOTS = 20_000


def reported_misread(backend: Any, qubits: Sequence[int]) -> Misread:
    """P(1 | 0) and P(0 | 1) from the backend's last calibration, or their mean for both where it reports only that."""
    properties = backend.properties() if hasattr(backend, "properties") else None
    found = []
    for qubit in qubits:
        listed = {} if properties is None else properties.qubit_property(qubit)
        name = mid_circuit_name(backend, "measure", qubit)
        if name == "measure" and "prob_meas1_prep0" in listed and "prob_meas0_prep1" in listed:
            found.append((listed["prob_meas1_prep0"][0], listed["prob_meas0_prep1"][0]))
        elif (error := getattr(backend.target[name].get((qubit,)), "error", None)) is not None:
            found.append((error, error))
        else:
            raise InvalidInputError(
                f"{backend.name} reports no readout error; use --misread calibrate", field="misread"
            )
    return tuple(found)


def measured_misread(runner: JobRunner, qubits: Sequence[int], seed: int = 0) -> Misread:
    """P(1 | 0) and P(0 | 1), measured by one job that reads the qubits in 0 and in 1, as a round reads them."""
    pubs = []
    for bit in (0, 1):
        circuit = QuantumCircuit(QuantumRegister(len(qubits)), ClassicalRegister(len(qubits), "read"))
        if bit:
            circuit.x(circuit.qubits)
        for wire, qubit in enumerate(qubits):
            name = mid_circuit_name(runner.backend, "measure", qubit)
            circuit.append(runner.backend.target.operation_from_name(name), [wire], [wire])
        placed = transpile(circuit, runner.backend, initial_layout=list(qubits), optimization_level=0)
        pubs.append((placed, None, CALIBRATION_SHOTS))
    results = runner.calibrate(pubs, seed, f"misread-{short_hash(str(list(qubits)))}")
    ones = np.array([result.data.read.to_bool_array(order="little").mean(axis=0) for result in results])
    return tuple(zip(ones[0].tolist(), (1 - ones[1]).tolist(), strict=True))
