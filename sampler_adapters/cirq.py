"""System-bath rounds on Cirq: with qsim where that is installed, or on any `cirq.Sampler`."""

import hashlib
import logging
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np

from monitor_service import GroupBatch
from sampler_adapters.bath.gates import QuantumGate, elementary
from sampler_adapters.bath.pairs import shared_draws
from sampler_adapters.bath.schedules import AFTER, BathDesign
from sampler_adapters.bits import Manifest, decode_bits
from sampler_adapters.bits.decoder import joined_circuits
from sampler_adapters.bits.frame import ENERGY, START, CircuitFrame
from sampler_adapters.driver import ShotSource
from sampler_adapters.extras import needs_extra
from sampler_adapters.physics import Start
from sampler_adapters.physics.numerics import Values
from sampler_adapters.physics.observables import Observables

with needs_extra():
    import cirq

_FIXED = {"h": cirq.H, "sx": cirq.X**0.5, "sxdg": cirq.X**-0.5, "cx": cirq.CNOT}
_ROTATIONS = {"X": cirq.X, "Y": cirq.Y, "Z": cirq.Z, "XX": cirq.XX, "YY": cirq.YY, "ZZ": cirq.ZZ}
_NATIVE = frozenset(_ROTATIONS)
_log = logging.getLogger(__name__)


def cirq_shots(
    design: BathDesign,
    start: Start,
    observables: Observables | None = None,
    *,
    shots_per_schedule: int = 1,
    sampler: Any = None,
) -> ShotSource:
    """A function of (shots, depth, generator). Each schedule is a circuit of its own, on `cirq.LineQubit`s.

    A remote sampler gets a batch's circuits in one call, of which it can make one job.
    """
    if sampler is not None and is_remote(sampler) and shots_per_schedule == 1:
        _log.warning("warning: each circuit is sent to be run once; a device is better used with shots_per_schedule")
    frame = CircuitFrame(start, design.hamiltonian, observables)
    builder = CirqRounds(design, frame)

    def sample(shots: int, depth: int, rng: np.random.Generator) -> GroupBatch:
        shared = min(shots_per_schedule, shots)
        values, manifest = frame.draw(design.draw, depth, shots // shared, rng)
        return _decoded(_records(map(builder.circuit, values), shared, sampler, rng), manifest)

    return sample


def cirq_pairs(
    design: BathDesign,
    members: Sequence[tuple[CircuitFrame, int]],
    pairs: int,
    rng: np.random.Generator,
    *,
    shots: int,
    sampler: Any = None,
) -> GroupBatch:
    """Each (frame, depth) on the same schedules. A schedule's circuits run in a row, and so share any drift."""
    builders = [CirqRounds(design, frame) for frame, _ in members]
    values, manifests = zip(*shared_draws(design.draw, members, pairs, rng), strict=True)
    circuits = (
        builder.circuit(row) for rows in zip(*values, strict=True) for builder, row in zip(builders, rows, strict=True)
    )
    results = _records(circuits, shots, sampler, rng)
    return joined_circuits((each, _decoded(results[at :: len(members)], each)) for at, each in enumerate(manifests))


def _records(circuits: Iterable[Any], shots: int, sampler: Any, rng: np.random.Generator) -> list[dict[str, Any]]:
    """For each circuit and by key, the bits with a row for each shot. A remote sampler gets them all in one call."""
    if sampler is not None and is_remote(sampler):
        results = [result.records for (result,) in sampler.run_batch(list(circuits), repetitions=shots)]
    else:
        results = [(sampler or _simulator(rng)).run(circuit, repetitions=shots).records for circuit in circuits]
    return [{key: bits.reshape(shots, -1) for key, bits in records.items()} for records in results]


def _decoded(results: Sequence[dict[str, Any]], manifest: Manifest) -> GroupBatch:
    return decode_bits({key: np.array([records[key] for records in results]) for key in manifest.registers}, manifest)


def is_remote(sampler: Any) -> bool:
    """Whether a sampler's shots may cost machine time, as they may with any that is not known to be a simulator."""
    return not isinstance(sampler, cirq.SimulatesSamples | cirq.StabilizerSampler | cirq.ZerosSampler)


def noise_name(sampler: Any) -> str:
    """A short name for a simulator's noise model, which is empty if it has none, or the class of a remote sampler."""
    if is_remote(sampler):
        return f"the noise of {type(sampler).__name__}"
    model = getattr(sampler, "noise", cirq.NO_NOISE)
    if model == cirq.NO_NOISE:
        return ""
    try:
        text = cirq.to_json(model)
    except (TypeError, ValueError):
        # A user's own class has no JSON. Addresses in memory differ from one process to the next.
        text = re.sub(r" at 0x\w+", "", f"{type(model).__name__} {getattr(model, '__dict__', model)!r}")
    return f"noise model {hashlib.sha256(text.encode()).hexdigest()[:12]}"


def _simulator(rng: np.random.Generator) -> Any:
    """A new simulator for each circuit, with a seed of its own."""
    seed = int(rng.integers(2**31))
    if find_spec("qsimcirq") is None:
        return cirq.Simulator(seed=seed)
    from qsimcirq.qsim_simulator import QSimSimulator

    return QSimSimulator(seed=seed)


class CirqRounds:
    def __init__(self, design: BathDesign, frame: CircuitFrame) -> None:
        self._frame, self._width = frame, design.gates.parameters
        self._qubits = cirq.LineQubit.range(design.spins + design.ancillas)
        self._spins, self._ancillas = self._qubits[: design.spins], self._qubits[design.spins :]
        gates = [part for gate in design.gates for part in elementary(gate, _NATIVE)]
        # A gate with no parameter is made once.
        self._round = [
            gate if any(angle.parameter is not None for angle in gate.angles) else self._operation(gate, ())
            for gate in gates
        ]

    def circuit(self, values: Values) -> Any:
        """The circuit for one row of the frame's parameter values."""
        rounds, turns = np.split(values, [-2 * len(self._spins)])
        operations = list(self._preparation())
        for parameters in rounds.reshape(-1, self._width).tolist():
            operations += [
                self._operation(each, parameters) if isinstance(each, QuantumGate) else each for each in self._round
            ]
            operations += [cirq.measure(*self._ancillas, key=AFTER), *cirq.reset_each(*self._ancillas)]
        for spin, (theta, lam) in zip(self._spins, turns.reshape(-1, 2).tolist(), strict=True):
            operations.append(_u(theta, 0, lam)(spin))
        return cirq.Circuit(operations, cirq.measure(*self._spins, key=ENERGY))

    def _preparation(self) -> Iterator[Any]:
        frame = self._frame
        if frame.is_random:
            yield from (*cirq.H.on_each(self._spins), cirq.measure(*self._spins, key=START))
        elif frame.vector is not None:
            # Any unitary with the state as its first column. Cirq's first qubit is the highest bit.
            unitary = np.linalg.qr(np.column_stack([frame.vector, np.eye(len(frame.vector))]))[0]
            yield cirq.MatrixGate(unitary)(*self._spins[::-1])
        else:
            for spin, (polar, azimuth) in zip(self._spins, frame.start.angles.tolist(), strict=True):
                yield _u(polar, azimuth, 0)(spin)

    def _operation(self, gate: QuantumGate, parameters: Sequence[float]) -> Any:
        angles = [scale if at is None else scale * parameters[at] for scale, at in gate.angles]
        qubits = [self._qubits[wire] for wire in gate.wires]
        if gate.name in _ROTATIONS:
            return (_ROTATIONS[gate.name] ** (angles[0] / math.pi))(*qubits)
        return (_u(*angles) if gate.name == "u" else _FIXED[gate.name])(*qubits)


def _u(theta: float, phi: float, lam: float) -> Any:
    """OpenQASM's U, up to a phase."""
    turn, x, axis = (phi + lam) / math.pi, theta / math.pi, 0.5 - lam / math.pi
    return cirq.PhasedXZGate(x_exponent=x, z_exponent=turn, axis_phase_exponent=axis)
