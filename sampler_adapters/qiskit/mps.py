"""Aer's matrix-product method, for chains that are too long for a state vector."""

import logging
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from monitor_service import MonitorError
from sampler_adapters.extras import needs_extra
from sampler_adapters.qiskit.compiled import Compiled
from sampler_adapters.qiskit.protocol import SamplerCircuit

with needs_extra():
    from qiskit_aer import AerSimulator

_log = logging.getLogger(__name__)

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
