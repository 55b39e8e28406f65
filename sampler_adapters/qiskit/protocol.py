"""What a circuit must offer in order to be run."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from sampler_adapters.bits import Manifest
from sampler_adapters.physics.evolution.dynamics import Floor

__all__ = ["SamplerCircuit"]


class SamplerCircuit(Protocol):
    """A Gibbs sampler as Qiskit circuits of any depth."""

    @property
    def system_qubits(self) -> int: ...

    @property
    def settings(self) -> dict[str, Any]:
        """The fields of `RunConfig` that the sampler fixes, as in its manifests."""

    def floor(self) -> Floor | None:
        """The floor of the circuit as built, without noise. None if the system is too large."""

    def circuit(self, steps: int) -> Any:
        """A `QuantumCircuit` of this many steps. The system is its first qubits, and it prepares no state on them.

        The other qubits start and end in |0⟩. It has no control flow, and its parameters are a schedule's.
        """

    def draw(self, steps: int, schedules: int, rng: np.random.Generator) -> tuple[NDArray[np.float64] | None, Manifest]:
        """A row of parameter values for each of some fresh schedules, in the order of `circuit.parameters`, and the
        manifest that decodes their shots. A circuit with no parameters gives None.
        """
