"""Good qubits for a circuit that Qiskit routes: a connected patch of the device, which the circuit never leaves."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from monitor_service import InvalidInputError
from sampler_adapters.qiskit.device import SYSTEM_READOUTS, Device
from sampler_adapters.qiskit.native import check_reset, native_circuit

# The patches on which a step is transpiled for trial.
_TRIALS = 4


def outside(backend: Any, patch: Collection[int]) -> list[int]:
    return [qubit for qubit in range(backend.num_qubits) if qubit not in patch]


def check_joined(patch: Device) -> None:
    first = patch.usable[0]
    if apart := [qubit for qubit in patch.usable if patch.hops[first, qubit] == np.inf]:
        raise InvalidInputError(
            f"no working couplers join the layout's qubits {first} and {apart[0]} among themselves", field="layout"
        )


def place_step(step: Any, system_qubits: int, backend: Any, avoid: Collection[int] = ()) -> list[int]:
    """The device's qubit for each wire of a sampler's step, where the step has the fewest expected errors.

    Routing moves the wires about, so any qubit of the patch may be measured. Qubits that are often misread are
    therefore left out if the device has room without them. Within a patch, Qiskit's layout passes choose.
    """
    check_reset(step, backend)
    whole, size = Device(backend, avoid), step.num_qubits
    patches = set(_patches(Device(backend, {*avoid, *whole.bad_qubits}), size)) or set(_patches(whole, size))
    if not patches:
        raise InvalidInputError(
            f"{backend.name} cannot run this circuit: it needs {size} connected qubits, and the device has "
            f"{int((whole.hops < np.inf).sum(axis=1).max())}" + " beside those to avoid" * bool(avoid),
            field="avoid" if avoid else "backend",
        )
    gates, readouts = step.num_nonlocal_gates(), step.count_ops().get("measure", 0) + SYSTEM_READOUTS * system_qubits

    def rough_errors(patch: tuple[int, ...]) -> float:
        couplers, hops = whole.coupler_error[np.ix_(patch, patch)], whole.hops[np.ix_(patch, patch)]
        # Each hop beyond the first takes a swap, of three gates.
        per_gate = np.mean(couplers[couplers < np.inf]) * (3 * hops[hops > 0].mean() - 1) if size > 1 else 0
        per_gate += 4 * whole.gate_error[list(patch)].mean()
        return float(gates * per_gate + readouts * whole.ancilla_error[list(patch)].mean())

    def trial(patch: Sequence[int]) -> tuple[float, list[int]]:
        device = Device(backend, outside(backend, patch))
        circuit = native_circuit(step, backend, device, None if size > 1 else patch)
        layout = circuit.layout.initial_index_layout(filter_ancillas=True)
        # Qiskit puts a wire that has no two-qubit gate anywhere.
        spare = [qubit for qubit in patch if qubit not in layout]
        layout = [qubit if qubit in patch else spare.pop() for qubit in layout]
        system = layout[:system_qubits]
        last_readouts = SYSTEM_READOUTS * device.readout_error[system].sum()
        return device.expected_errors(circuit, system).total + last_readouts, layout

    return min(map(trial, sorted(sorted(patches), key=rough_errors)[:_TRIALS]))[1]


def _patches(device: Device, size: int) -> Iterator[tuple[int, ...]]:
    """From each qubit, a patch that grows by the best neighbour, and one that grows by the nearest."""
    joining = device.coupler_error + 2 * device.gate_error + device.ancilla_error / 10
    for seed in device.usable:
        if (device.hops[seed] < np.inf).sum() < size:
            continue
        for distance in (0, device.hops[seed]):
            patch = [seed]
            while len(patch) < size:
                costs = joining[patch].min(axis=0) + distance
                costs[patch] = np.inf
                patch.append(int(costs.argmin()))
            yield tuple(sorted(patch))
