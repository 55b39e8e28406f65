"""The errors of a compiled circuit, counted from an IBM backend's raw calibration without the product's code."""

from collections import Counter


def count_errors(circuit, backend, system):
    """The expected errors, and the worst readout among the measured qubits and the system's.

    A gate counts its error, a measurement or a reset its qubit's readout error, and a qubit of the system the
    infidelity of its idle time t, which is t (1/T1 + 2/T2) / 6.
    """
    properties, errors, measured, busy = backend.properties(), 0.0, set(system), Counter()
    for instruction in circuit.data:
        name, qubits = instruction.name, [circuit.find_bit(qubit).index for qubit in instruction.qubits]
        if name in ("measure", "reset"):
            errors += properties.readout_error(qubits[0])
            measured.update(qubits)
        else:
            errors += properties.gate_error(name, qubits)
        seconds = properties.readout_length(qubits[0]) if name == "measure" else properties.gate_length(name, qubits)
        busy.update(dict.fromkeys(qubits, seconds))
    duration = circuit.estimate_duration(backend.target)
    for qubit in system:
        known = properties.qubit_property(qubit)
        rate = sum(weight / known[time][0] for time, weight in (("T1", 1), ("T2", 2)) if time in known) / 6
        errors += rate * (duration - busy[qubit])
    return errors, max(map(properties.readout_error, measured))
