"""A short name for a simulated backend's noise, which tells it from any other."""

import hashlib
import json
from typing import Any

from sampler_adapters.extras import needs_extra
from sampler_adapters.qiskit.compiled import is_mps

with needs_extra():
    from qiskit_aer import AerSimulator


def noise_name(backend: Any) -> str:
    """Empty for no noise. Aer has a noise model and perhaps a truncation, and a fake device has its error rates."""
    if not isinstance(backend, AerSimulator):
        target = backend.target
        rates = [
            (name, qubits, properties.error, properties.duration)
            for name in target
            for qubits, properties in target[name].items()
            if properties is not None
        ]
        return f"error rates {_digest(rates)}"
    options, parts = backend.options, []
    if options.noise_model is not None and not options.noise_model.is_ideal():
        # Each error has an id that is drawn anew in every process.
        errors = [error | {"id": None} for error in options.noise_model.to_dict(serializable=True)["errors"]]
        parts.append(f"noise model {_digest(errors)}")
    if is_mps(backend):
        bond, least = options.matrix_product_state_max_bond_dimension, options.matrix_product_state_truncation_threshold
        parts.append(f"bond dimension {bond} and threshold {least}")
    return ", ".join(parts)


def _digest(items: list[Any]) -> str:
    """It ignores the items' order, and the last digits of their numbers, which differ between processors."""
    rounded = json.loads(json.dumps(items), parse_float=lambda text: round(float(text), 12) + 0.0)
    return hashlib.sha256(repr(sorted(json.dumps(item, sort_keys=True) for item in rounded)).encode()).hexdigest()[:12]
