"""Transpiles for a device: on its usable couplers alone, with angles that it takes, and with its quicker readouts."""

import math
from collections.abc import Sequence
from typing import Any

from monitor_service import InvalidInputError
from sampler_adapters.extras import needs_extra
from sampler_adapters.qiskit.device import MID_CIRCUIT, Device, is_device, is_ibm, mid_circuit_name

with needs_extra():
    from qiskit import transpile
    from qiskit.transpiler import Target

# The basis change, before and after, that turns each letter of a rotation into Z.
_TO_Z = {"x": ("h", "h"), "y": ("sx", "sxdg")}
_PAIR_ROTATIONS = ("rxx", "ryy", "rzz", "rzx")


def native_circuit(source: Any, backend: Any, device: Device | None, layout: Sequence[int] | None) -> Any:
    """The circuit as a noisy backend runs it. `device` is None where all qubits are neighbours."""
    is_fractional = has_fractional_gates(backend)
    circuit = transpile(
        _without_symbolic_gates(source, _PAIR_ROTATIONS if is_fractional else ()),
        backend,
        target=None if device is None else _usable_target(device),
        initial_layout=None if layout is None else list(layout),
        optimization_level=1,
        seed_transpiler=0,
    )
    if is_fractional:
        circuit = _with_folded_angles(circuit)
    if is_device(backend) and any(name in backend.target for name in MID_CIRCUIT.values()):
        _use_mid_circuit_instructions(circuit, backend)
    return circuit


def check_reset(circuit: Any, backend: Any) -> None:
    """A backend that is too small has the graver fault, and is left for that one to be named."""
    fits = circuit.num_qubits <= backend.num_qubits
    if fits and "reset" in circuit.count_ops() and "reset" not in backend.operation_names:
        raise InvalidInputError(
            f"{backend.name} has no reset, and the sampler must reset its ancillas at every step; "
            "choose a device that has one, such as ibm_fez or fake_fez",
            field="backend",
        )


def has_fractional_gates(backend: Any) -> bool:
    """Whether the backend has IBM's `rzz`, which takes only angles from 0 to π/2."""
    target = backend.target
    return "rzz" in target and (is_ibm(backend) or target.gate_has_angle_bounds("rzz"))


def _usable_target(device: Device) -> Any:
    """The device's target with its one-qubit instructions and its usable couplers, so that routing takes no other."""
    whole = device.target
    timing = vars(whole.timing_constraints())
    target = Target(num_qubits=device.size, dt=whole.dt, qubit_properties=whole.qubit_properties, **timing)
    for name in whole:
        operation, places = whole.operation_from_name(name), whole[name]
        if name in device.pair_gates:
            pairs = [(first, last) for first, last in device.pair_gates[name] if last in device.neighbours[first]]
            if pairs:
                target.add_instruction(operation, {pair: places.get(pair) for pair in pairs}, name=name)
        elif operation.num_qubits == 1:
            everywhere = {(qubit,): None for qubit in range(device.size)}
            target.add_instruction(operation, everywhere if None in places else dict(places), name=name)
    return target


def _without_symbolic_gates(source: Any, rotations: Sequence[str]) -> Any:
    """Writes each `u` with a parameter, and each such gate among the rotations, in fixed gates and `rz`.

    Qiskit would add each such `u`'s phase to one global expression, which takes quadratic time. And it cannot fold an
    angle that is not yet bound into the range of a fractional gate.
    """
    names = {"u", *rotations}
    if names.isdisjoint(source.count_ops()):
        return source
    circuit = source.copy_empty_like()
    for gate in source.data:
        if gate.name not in names or not gate.is_parameterized():
            circuit._append(gate)
        elif gate.name == "u":
            (theta, phi, lam), (qubit,) = gate.params, gate.qubits
            circuit.rz(lam, qubit)
            circuit.sx(qubit)
            circuit.rz(theta, qubit)
            circuit.sxdg(qubit)
            circuit.rz(phi, qubit)
        else:
            turned = [
                (_TO_Z[axis], qubit) for axis, qubit in zip(gate.name[1:], gate.qubits, strict=True) if axis != "z"
            ]
            for (before, _), qubit in turned:
                getattr(circuit, before)(qubit)
            circuit.cx(*gate.qubits)
            circuit.rz(gate.params[0], gate.qubits[1])
            circuit.cx(*gate.qubits)
            for (_, after), qubit in turned:
                getattr(circuit, after)(qubit)
    return circuit


def _with_folded_angles(source: Any) -> Any:
    """Up to a phase, rzz(θ + π) is rzz(θ) with a Z on both qubits, and rzz(-θ) is rzz(θ) between two Xs on one."""
    circuit = source.copy_empty_like()
    for gate in source.data:
        if gate.name != "rzz" or 0 <= (angle := float(gate.params[0])) <= math.pi / 2:
            circuit._append(gate)
            continue
        rest = math.remainder(angle, math.pi)
        if round((angle - rest) / math.pi) % 2:
            circuit.rz(math.pi, gate.qubits)
        if rest < 0:
            circuit.x(gate.qubits[0])
        circuit.rzz(abs(rest), *gate.qubits)
        if rest < 0:
            circuit.x(gate.qubits[0])
    return circuit


def _use_mid_circuit_instructions(circuit: Any, backend: Any) -> None:
    """Replaces every reset, and every measurement after which its qubit is used again."""
    used_later: set[Any] = set()
    for at in reversed(range(len(circuit.data))):
        gate = circuit.data[at]
        if gate.name == "reset" or (gate.name == "measure" and gate.qubits[0] in used_later):
            name = mid_circuit_name(backend, gate.name, circuit.find_bit(gate.qubits[0]).index)
            circuit.data[at] = gate.replace(operation=backend.target.operation_from_name(name))
        if not gate.is_directive():
            used_later.update(gate.qubits)
