"""Finds a backend, measures its misreading, and runs circuits: as a chain on Aer, and as an ensemble on any backend."""

import logging
import re
import time
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from monitor_service import EventBatch, GroupBatch, InvalidInputError, MonitorError
from sampler_adapters.bits.flips import as_chain
from sampler_adapters.bits.manifest import Misread
from sampler_adapters.extras import needs_extra
from sampler_adapters.physics.numerics import check_count
from sampler_adapters.physics.starts import Start, as_start
from sampler_adapters.qiskit.compiled import MAX_JOB_SHOTS, CircuitCost, Compiled, is_mps, job_room
from sampler_adapters.qiskit.device import is_device, mid_circuit_name
from sampler_adapters.qiskit.protocol import SamplerCircuit
from sampler_adapters.qiskit.results import decode_result

with needs_extra():
    from qiskit import ClassicalRegister, QiskitError, QuantumCircuit, QuantumRegister, transpile
    from qiskit.primitives import BackendSamplerV2
    from qiskit_aer import AerSimulator
    from qiskit_aer.library import SetStatevector
    from qiskit_aer.primitives import SamplerV2 as AerSampler

__all__ = ["aer_chain", "backend_shots", "find_backend"]


# Enough that a job's fixed cost is small, and few enough that a stop or Ctrl-C is heard within a second or so.
_GATES_PER_JOB = 10_000
_POLL_SECONDS = 2.0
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
    template.compose(compiled.circuit, inplace=True, copy=False)
    template.save_statevector()
    for done in count(0, steps):
        drawn, manifest = sampler.draw(steps, 1, rng)
        values = compiled.values(drawn)
        job = template if values is None else template.assign_parameters(values[0])
        job.data[0] = job.data[0].replace(operation=SetStatevector(state / np.linalg.norm(state)))
        result = backend.run(job, shots=1, memory=True, seed_simulator=_job_seed(rng)).result()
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

    Every shot starts from |0…0⟩. Each depth is transpiled once, and each job carries its manifest. A job for an IBM
    device, or a fake one, is cut down to what IBM's limits allow.

    Args:
        sampler: The circuit of a step.
        backend: Any `BackendV2`.
        shots_per_schedule: For a circuit with a schedule, the shots that share one, and so make one group.
        on_cost: Is told the size of each depth's circuit before any shot of it is submitted.

    Returns:
        The source of shots.
    """
    check_count("shots_per_schedule", shots_per_schedule)

    @cache
    def compile_for(depth: int) -> Compiled:
        compiled = Compiled(sampler, backend, depth)
        if on_cost is not None:
            on_cost(compiled.cost)
        if is_mps(backend):
            check_truncation(compiled, sampler, backend)
        return compiled

    @cache
    def most_shots(depth: int, shared: int) -> int:
        _, manifest = sampler.draw(depth, 1, np.random.default_rng(0))
        room = job_room(compile_for(depth).circuit, manifest)
        _log.info("A job of that depth: %s", room)
        return MAX_JOB_SHOTS if not manifest.has_schedules else min(MAX_JOB_SHOTS, shared * room.most_schedules)

    def sample(shots: int, depth: int, rng: np.random.Generator) -> GroupBatch:
        compiled, shared = compile_for(depth), min(shots_per_schedule, shots, MAX_JOB_SHOTS)
        if _is_ibm(backend):
            shots = min(shots, most_shots(depth, shared))
        drawn, manifest = sampler.draw(depth, shots // shared, rng)
        compiled.circuit.metadata = manifest.metadata
        # With no schedule, the shots are spread over the bases of the energy, if that is measured.
        each = shared if manifest.has_schedules else max(shots // (1 if drawn is None else len(drawn)), 1)
        pub = (compiled.circuit, compiled.values(drawn), each)
        return decode_result(run_pubs([pub], backend, _job_seed(rng)), manifest)

    return sample


def run_pubs(pubs: list[Any], backend: Any, seed: int) -> Any:
    """One job's result."""
    try:
        job = _primitive(backend, seed).run(pubs)
        if is_device(backend):
            _log.warning("submitted job %s; if this process ends first, attach can take its result", job.job_id())
        return _result_of(job, backend)
    except QiskitError as error:
        raise MonitorError(f"the job on {backend.name} failed: {error.message}") from None


def is_exact(backend: Any) -> bool:
    """Whether the backend is Aer with no noise model, and with a method that truncates nothing."""
    return isinstance(backend, AerSimulator) and backend.options.noise_model is None and not is_mps(backend)


def _is_ibm(backend: Any) -> bool:
    return type(backend).__module__.startswith("qiskit_ibm_runtime")


def _result_of(job: Any, backend: Any) -> Any:
    """Wait for a job's result. A paid job may queue for hours, and a break in the network must not lose it."""
    if not (_is_ibm(backend) and is_device(backend)):
        return job.result()
    from sampler_adapters.qiskit.jobs import ask, limit_reading

    limit_reading(backend.service)
    while not ask(job.in_final_state):
        time.sleep(_POLL_SECONDS)
    return ask(job.result)


def _primitive(backend: Any, seed: int) -> Any:
    """A new Sampler primitive for each job, since a seeded sampler gives the same shots every time that it is run."""
    if isinstance(backend, AerSimulator):
        return AerSampler.from_backend(backend, seed=seed)
    if not _is_ibm(backend):
        return BackendSamplerV2(backend=backend, options={"seed_simulator": None if is_device(backend) else seed})
    with needs_extra():
        from qiskit_ibm_runtime import SamplerV2
    return SamplerV2(mode=backend, options={} if is_device(backend) else {"simulator": {"seed_simulator": seed}})


def _job_seed(rng: np.random.Generator) -> int:
    """Aer gives shot k the seed plus k, so near seeds would share most of their shots."""
    return int(rng.integers(2**62))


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


def measured_misread(backend: Any, qubits: Sequence[int], seed: int = 0) -> Misread:
    """P(1 | 0) and P(0 | 1), measured by one job that reads the qubits in 0 and in 1, as a round reads them."""
    pubs = []
    for bit in (0, 1):
        circuit = QuantumCircuit(QuantumRegister(len(qubits)), ClassicalRegister(len(qubits), "read"))
        if bit:
            circuit.x(circuit.qubits)
        for wire, qubit in enumerate(qubits):
            name = mid_circuit_name(backend, "measure", qubit)
            circuit.append(backend.target.operation_from_name(name), [wire], [wire])
        placed = transpile(circuit, backend, initial_layout=list(qubits), optimization_level=0)
        pubs.append((placed, None, CALIBRATION_SHOTS))
    results = run_pubs(pubs, backend, seed)
    ones = np.array([result.data.read.to_bool_array(order="little").mean(axis=0) for result in results])
    return tuple(zip(ones[0].tolist(), (1 - ones[1]).tolist(), strict=True))
