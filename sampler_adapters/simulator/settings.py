"""What the monitor should be told of a simulated sampler."""

from typing import Any

from sampler_adapters.physics import Lindbladian
from sampler_adapters.weak_measurement import FrequencyRegister


def simulator_settings(lindbladian: Lindbladian, *, register_qubits: int | None = None) -> dict[str, Any]:
    """The fields of `RunConfig` that the sampler fixes. A register's grid has its own `no_exchange_variance`.

    Args:
        lindbladian: The generator that the sampler follows.
        register_qubits: The size of a finite frequency register, if it has one.

    Returns:
        Keywords for `RunConfig`.

    >>> from sampler_adapters.physics import ising
    >>> round(simulator_settings(Lindbladian(ising(3), beta=1), register_qubits=4)["no_exchange_variance"], 2)
    0.7
    """
    if register_qubits is None:
        return lindbladian.settings
    register = FrequencyRegister.of(lindbladian, register_qubits)
    return lindbladian.settings | {"no_exchange_variance": register.no_exchange_variance}
