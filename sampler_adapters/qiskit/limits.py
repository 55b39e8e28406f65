"""How much one job may hold, by IBM's published limits."""

import json
from collections import Counter
from typing import Any, NamedTuple

from monitor_service import InvalidInputError
from sampler_adapters.bits import Manifest

MAX_JOB_BYTES = 300 * 10**6
MAX_JOB_SHOTS = 10**7
MAX_QUBIT_INSTRUCTIONS = 26_800_000
MAX_TWO_QUBIT_GATES = 5 * 10**6

# The control instructions of a gate, by IBM's own heuristic. Any other counts as a two-qubit gate does.
_INSTRUCTIONS = {"rz": 1, "delay": 1, "sx": 2, "x": 2, "measure": 10, "reset": 17}
_OTHER_INSTRUCTIONS = 5
# What a job's request takes, before it is compressed: for a gate in QPY, and for a parameter value, both in base64.
_GATE_BYTES = 200
_VALUE_BYTES = 11


class JobRoom(NamedTuple):
    """What a circuit takes of a job, once and for each schedule, and how many schedules fit."""

    circuit_bytes: int
    schedule_bytes: int
    most_schedules: int

    def __str__(self) -> str:
        return (
            f"{self.circuit_bytes / 1e6:.3g} MB and {self.schedule_bytes / 1e3:.3g} kB for each schedule, "
            f"of which IBM's limits allow {self.most_schedules:,}"
        )


def job_room(circuit: Any, manifest: Manifest) -> JobRoom:
    """For a transpiled circuit, and its manifest with one schedule, or one for each basis of the energy.

    Whether each set of parameters counts towards the limit on instructions is not published, so here it does.

    Raises:
        InvalidInputError: Not even one schedule fits.
    """
    by_qubit: Counter[Any] = Counter()
    two_qubit_gates = 0
    for gate in circuit.data:
        if not gate.is_directive():
            two_qubit_gates += len(gate.qubits) == 2
            for qubit in gate.qubits:
                by_qubit[qubit] += _INSTRUCTIONS.get(gate.name, _OTHER_INSTRUCTIONS)
    busiest = max(by_qubit.values(), default=1)
    circuit_bytes = _GATE_BYTES * len(circuit.data)
    own = manifest.model_dump(mode="json", include={"schedules", "rounds"}, exclude_defaults=True)
    circuit_bytes += len(json.dumps(manifest.metadata))
    sets = len(manifest.energy.bases) if manifest.energy else 1
    schedule_bytes = _VALUE_BYTES * circuit.num_parameters + len(json.dumps(own)) // sets
    for used, limit, what in (
        (busiest, MAX_QUBIT_INSTRUCTIONS, "control instructions on one qubit"),
        (two_qubit_gates, MAX_TWO_QUBIT_GATES, "two-qubit gates"),
        (circuit_bytes + schedule_bytes, MAX_JOB_BYTES, "bytes"),
    ):
        if used > limit:
            raise InvalidInputError(
                f"a circuit of {manifest.steps:,} steps takes {used:,} {what}, and IBM's limit for a job is {limit:,}; "
                "lower the depth, with --depth and --max-depth",
                field="max_depth",
            )
    most = min(MAX_QUBIT_INSTRUCTIONS // busiest, (MAX_JOB_BYTES - circuit_bytes) // schedule_bytes)
    return JobRoom(circuit_bytes, schedule_bytes, most)
