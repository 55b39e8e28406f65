"""The paper's weak-measurement circuit."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

from monitor_service import InvalidInputError
from sampler_adapters.physics import Start
from sampler_adapters.physics.evolution.dynamics import StepChannel
from sampler_adapters.samplers.circuits import CircuitSampler
from sampler_adapters.weak_measurement import DELTA, REGISTER_QUBITS

if TYPE_CHECKING:
    from sampler_adapters.qiskit.weak_measurement import WeakMeasurementCircuit


class WeakMeasurement(CircuitSampler):
    """Run the weak-measurement circuit, on up to 7 qubits. It needs the extra `qiskit`.

    Args:
        hamiltonian: Anything that `as_hamiltonian` takes. It is coupled through each qubit's X and Z.
        beta: The inverse temperature.
        sigma_e: σ_E, the frequency resolution.
        delta: δ, the Lindblad time of one step. A smaller one lowers the floor.
        register_qubits: The qubits of the frequency register.
        backend: aer, a fake device such as fake_manila, or a device such as ibm_fez. In Python, also any `BackendV2`.
        instance: The IBM instance, by name or CRN, that has the device.
    """

    name = "qiskit"

    def __init__(
        self,
        hamiltonian: Any,
        *,
        beta: float,
        sigma_e: float = 1.0,
        delta: float = DELTA,
        register_qubits: int = REGISTER_QUBITS,
        backend: Any = "aer",
        instance: str | None = None,
    ) -> None:
        super().__init__(hamiltonian, beta=beta, backend=backend, instance=instance)
        self.hamiltonian.check_is_small()
        if not self.hamiltonian.has_local_couplings:
            raise InvalidInputError(
                "this circuit couples through each qubit's X and Z; leave --couplings out", field="couplings"
            )
        self._form: dict[str, Any] = {"sigma_e": sigma_e, "delta": delta, "register_qubits": register_qubits}

    @cached_property
    def circuit(self) -> "WeakMeasurementCircuit":
        from sampler_adapters.qiskit.operators import pauli_operator
        from sampler_adapters.qiskit.weak_measurement import WeakMeasurementCircuit

        return WeakMeasurementCircuit(pauli_operator(self.hamiltonian.matrix), beta=self.beta, **self._form)

    @property
    def settings(self) -> dict[str, Any]:
        return self.circuit.settings

    def check_size(self, *, dry_run: bool = False) -> None:
        from sampler_adapters.qiskit.weak_measurement import check_system_qubits

        check_system_qubits(spins := self.hamiltonian.width)
        # Beside the system: the frequency register, a label for each of the 2n couplings, and two flags.
        self._check_fits(spins + self._form["register_qubits"] + (2 * spins - 1).bit_length() + 2)

    def channel(self) -> StepChannel | None:
        return self.circuit.step.channel()

    def describe(self, start: Start | None) -> str:
        form = "σ_E = {sigma_e:g}, δ = {delta:g}, {register_qubits} register qubits".format(**self._form)
        return f"{self._model}, {form}, on {self.backend_name}{self._origin(start)}"
