"""A backend's last calibration: which qubits and couplers serve, how often each errs, and the errors of a circuit."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import shortest_path

from monitor_service import InvalidInputError
from sampler_adapters.extras import needs_extra
from sampler_adapters.physics.numerics import Values

with needs_extra():
    from qiskit_aer import AerSimulator

#: IBM's quicker instructions for the middle of a circuit.
MID_CIRCUIT = {"measure": "measure_2", "reset": "reset_2"}
READOUTS = (*MID_CIRCUIT, *MID_CIRCUIT.values())
#: A coupler with this error or more is not used. IBM reports 1 for a broken one.
BROKEN = 0.5
#: The share of a system qubit's readout that a layout counts in a round. Such a qubit is read once or twice in a shot,
#: and the state remembers the errors of a few rounds.
SYSTEM_READOUTS = 0.5
# A qubit is bad if it is misread this many times as often as the device's median, and more often than the floor.
_BAD_RATIO, _BAD_FLOOR = 5, 0.02
_BAD_WEIGHT = 2


def is_device(backend: Any) -> bool:
    """Whether shots on the backend cost machine time."""
    return not (isinstance(backend, AerSimulator) or backend.name.startswith(("fake", "generic_backend")))


def is_ibm(backend: Any) -> bool:
    return type(backend).__module__.startswith("qiskit_ibm_runtime")


def mid_circuit_name(backend: Any, name: str, qubit: int) -> str:
    """The instruction for a `measure` or a `reset` in mid-circuit. A fake device lists IBM's, but cannot run them."""
    quicker = MID_CIRCUIT[name]
    return quicker if is_device(backend) and backend.target.instruction_supported(quicker, (qubit,)) else name


class ExpectedErrors(NamedTuple):
    """The mean number of errors in a circuit, by cause, with its worst measured qubit and its worst coupler.

    `readouts` counts resets too, and `waiting` is the decay of the system's qubits while they are idle.
    """

    gates: float
    readouts: float
    waiting: float
    worst_qubit: tuple[int, float] | None
    worst_coupler: tuple[tuple[int, ...], float] | None

    @property
    def total(self) -> float:
        return self.gates + self.readouts + self.waiting


class Device:
    """A backend's coupling graph with its error rates, less broken couplers and those of the qubits to avoid.

    Attributes:
        pair_gates: The pairs of qubits on which the backend has each two-qubit gate, usable or not.
        coupler_error: For each pair of qubits, the error of a two-qubit gate, or inf if they have no usable coupler.
        gate_error: For each qubit, the error of a one-qubit pulse.
        readout_error: For each qubit, the chance of misreading it at the end of a shot.
        ancilla_error: For each qubit, the errors of a measurement and a reset in mid-circuit.
        decay_rate: For each qubit, the infidelity of a second of waiting, (1/T₁ + 2/T₂) / 6.
        hops: For each pair of qubits, the fewest couplers between them, or inf.
    """

    def __init__(self, backend: Any, avoid: Collection[int] = ()) -> None:
        self.name, self.size, self.target = backend.name, backend.num_qubits, backend.target
        if beyond := [qubit for qubit in avoid if qubit >= self.size]:
            raise InvalidInputError(
                f"avoid names qubit {beyond[0]}, and {self.name} has the qubits 0 to {self.size - 1}", field="avoid"
            )
        self.avoid, qubits = frozenset(avoid), range(self.size)
        self.usable = [qubit for qubit in qubits if qubit not in self.avoid]
        self.pair_gates = _pair_gates(backend)
        self.coupler_error = self._coupler_errors()
        self.neighbours = [np.flatnonzero(row < np.inf).tolist() for row in self.coupler_error]
        self.hops = shortest_path(self.coupler_error < np.inf, unweighted=True)
        self.gate_error = np.array([self._reported("sx", (qubit,), "error") or 0.0 for qubit in qubits])
        self.readout_error = np.array([self.error("measure", (qubit,)) for qubit in qubits])
        middle = [[(mid_circuit_name(backend, name, qubit), (qubit,)) for name in MID_CIRCUIT] for qubit in qubits]
        self.ancilla_error = np.array([sum(self.error(*each) for each in pair) for pair in middle])
        self.readout_seconds = float(np.median([sum(self._seconds(*each) for each in pair) for pair in middle]))
        self.decay_rate = np.array([self._decay_rate(qubit) for qubit in qubits])

    @property
    def layer_seconds(self) -> float:
        """The typical time of a two-qubit gate with a pulse on either side."""
        times = [self._seconds(name, pair) for name, pairs in self.pair_gates.items() for pair in pairs]
        return float(np.median(times or [0.0])) + 2 * self._seconds("sx", (0,))

    @property
    def bad_qubits(self) -> list[int]:
        """The qubits that are misread far more often than the device's median."""
        limit = max(_BAD_RATIO * float(np.median(self.readout_error)), _BAD_FLOOR)
        return [qubit for qubit in range(self.size) if self.readout_error[qubit] > limit]

    @property
    def measuring_cost(self) -> Values:
        """What a layout adds for measuring each qubit. A bad one biases every shot, which no later round heals."""
        costs = np.zeros(self.size)
        costs[self.bad_qubits] = _BAD_WEIGHT * self.readout_error[self.bad_qubits]
        return costs

    def error(self, name: str, qubits: tuple[int, ...]) -> float:
        """The chance that an instruction errs.

        A reset is a measurement and a conditional flip, so one with no reported error has that measurement's.
        """
        reported = self._reported(name, qubits, "error")
        if reported is not None:
            return reported
        if name in ("reset", "reset_2"):
            return self.error(name.replace("reset", "measure"), qubits)
        if name == "measure_2":
            return self.error("measure", qubits)
        return float(name == "measure" and not self.target.instruction_supported(name, qubits))

    def expected_errors(self, circuit: Any, system: Sequence[int]) -> ExpectedErrors:
        """The errors of a transpiled circuit whose system is on these qubits, which are measured in the end."""
        place = {qubit: at for at, qubit in enumerate(circuit.qubits)}
        gates = readouts = 0.0
        clock, busy = np.zeros(self.size), Counter[int]()
        measured, couplers = {qubit: self.error("measure", (qubit,)) for qubit in system}, {}
        for instruction in circuit.data:
            if instruction.is_directive():
                continue
            name, qubits = instruction.name, tuple(place[qubit] for qubit in instruction.qubits)
            error, seconds = self.error(name, qubits), self._seconds(name, qubits)
            clock[list(qubits)] = max(clock[qubit] for qubit in qubits) + seconds
            busy.update(dict.fromkeys(qubits, seconds))
            if name in READOUTS:
                readouts += error
            else:
                gates += error
            if name.startswith("measure"):
                measured[qubits[0]] = error
            elif len(qubits) == 2:
                couplers[tuple(sorted(qubits))] = error
        waiting = sum(self.decay_rate[qubit] * (clock.max() - busy[qubit]) for qubit in system)
        return ExpectedErrors(
            gates,
            readouts,
            float(waiting),
            max(measured.items(), key=lambda item: item[1], default=None),
            max(couplers.items(), key=lambda item: item[1], default=None),
        )

    def _coupler_errors(self) -> Values:
        """A coupler with several gates has the error of the worst, each in its better direction."""
        worst = np.full((self.size, self.size), np.nan)
        for name, pairs in self.pair_gates.items():
            own = np.full_like(worst, np.nan)
            for pair in pairs:
                if self.avoid.isdisjoint(pair):
                    own[pair] = self.error(name, pair)
            worst = np.fmax(worst, np.fmin(own, own.T))
        return np.where(worst < BROKEN, worst, np.inf)

    def _decay_rate(self, qubit: int) -> float:
        listed = self.target.qubit_properties or ()
        t1, t2 = (getattr(listed[qubit], name, None) if qubit < len(listed) else None for name in ("t1", "t2"))
        return float(1 / (t1 or np.inf) + 2 / (t2 or np.inf)) / 6

    def _seconds(self, name: str, qubits: tuple[int, ...]) -> float:
        return self._reported(name, qubits, "duration") or 0.0

    def _reported(self, name: str, qubits: tuple[int, ...], what: str) -> float | None:
        return getattr(self.target[name].get(qubits), what, None) if name in self.target else None


def _pair_gates(backend: Any) -> dict[str, list[tuple[int, int]]]:
    """Aer may list a gate for all qubits, and keep its coupling map apart."""
    target, mapped = backend.target, list(backend.coupling_map or ())
    names = (name for name in target if target.operation_from_name(name).num_qubits == 2)
    return {name: mapped if None in target[name] else list(target[name]) for name in names}
