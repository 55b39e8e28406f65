"""Optional dependencies."""

from functools import partial

from monitor_service.extras import MissingExtraError
from monitor_service.extras import needs_extra as _needs_extra

__all__ = ["MissingExtraError", "needs_extra"]

needs_extra = partial(
    _needs_extra,
    {
        "qiskit": "qiskit",
        "qiskit_aer": "qiskit",
        "qiskit_ibm_runtime": "ibm",
        "qutip": "qutip",
        "cirq": "cirq",
        "rustworkx": "qiskit",
        "matplotlib": "plot",
        "pandas": "pandas",
        "pyarrow": "parquet",
        "distributed": "dask",
    },
)
