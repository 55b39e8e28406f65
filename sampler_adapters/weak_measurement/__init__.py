"""The weak-measurement sampler with a finite frequency register, in NumPy."""

from sampler_adapters.weak_measurement.step import FrequencyRegister, WeakStep

__all__ = ["DELTA", "REGISTER_QUBITS", "FrequencyRegister", "WeakStep"]

# A circuit's defaults. It pays for every step, with an event or without, so its δ is far above the simulator's.
DELTA = 0.5
REGISTER_QUBITS = 4
