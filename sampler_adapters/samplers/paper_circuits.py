"""The paper's two circuits as samplers: the one-ancilla protocol, and the weak measurement."""

from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from monitor_service import EventBatch, InvalidInputError
from sampler_adapters.driver import ShotSource
from sampler_adapters.one_ancilla import (
    Evolution,
    OneAncilla,
    one_ancilla_chain,
    one_ancilla_floor,
    one_ancilla_shots,
    run_settings,
)
from sampler_adapters.one_ancilla.averaged import round_channel
from sampler_adapters.physics import Floor, Start
from sampler_adapters.physics.evolution.dynamics import StepChannel
from sampler_adapters.physics.observables import Observables
from sampler_adapters.physics.symmetries import Generators, Symmetry
from sampler_adapters.qiskit.options import JobOptions
from sampler_adapters.samplers.circuit_sampler import CircuitSampler
from sampler_adapters.weak_measurement import DELTA, REGISTER_QUBITS

if TYPE_CHECKING:
    from sampler_adapters.qiskit.one_ancilla import OneAncillaCircuit
    from sampler_adapters.qiskit.weak_measurement import WeakMeasurementCircuit


# A circuit pays for every slice, so it takes a shorter pulse than `OneAncilla` does, and has a higher floor.
_CIRCUIT_DEFAULTS = {"envelope_width": 1.0, "strength": 0.6, "cutoff": 3.0}


class OneAncillaSampler(CircuitSampler):
    """Run the one-ancilla protocol, on up to 9 qubits.

    Args:
        hamiltonian: Anything that `as_hamiltonian` takes. A `System` brings its own couplings.
        beta: The inverse temperature.
        envelope_width: σ, the width of the pulse. Default: 2, or 1 in a circuit.
        sigma_e: σ_E = 1/2σ, in place of the pulse's width.
        strength: α, the coupling strength. Default: 0.5, or 0.6 in a circuit.
        rate_width: σ_γ, the spread of the ancilla's splitting. By default it is √(2 / max(β, 1)).
        cutoff: T / σ, for a round from -T to T. Default: 5, or 3 in a circuit.
        slices: The time slices of a round. By default they follow the spectrum.
        backend: numpy, aer, a fake device such as fake_manila, or a device such as ibm_fez. In Python, also any
            `BackendV2`.
        instance: The IBM instance, by name or CRN, that has the device.
        avoid: The device's qubits to leave unused, as in 3,17. In Python, a list.
        layout: Keep the qubits of an earlier job: a file with what --dry-run --json printed. In Python, also another
            sampler's `layout`. By default the device's last calibration chooses them.
        decoupling: Runtime's dynamical decoupling of idle qubits: XX, XpXm or XY4.
        rep_delay: Runtime's delay between shots, in seconds.
        job_tags: Your own tags for each Runtime job, with commas between them. In Python, also a list.
        max_job_seconds: The most machine time that one Runtime job may take.
        shots_per_schedule: The shots that share one drawn schedule, in an ensemble of circuits.

    Attributes:
        protocol: The pulse and the draws of a round.
    """

    name = "one-ancilla"
    _other_backends = ("numpy",)
    _has_rounds = True

    def __init__(
        self,
        hamiltonian: Any,
        *,
        beta: float,
        envelope_width: float | None = None,
        sigma_e: float | None = None,
        strength: float | None = None,
        rate_width: float | None = None,
        cutoff: float | None = None,
        slices: int | None = None,
        backend: Any = "numpy",
        instance: str | None = None,
        avoid: str | Collection[int] | None = None,
        layout: Any = None,
        decoupling: str | None = None,
        rep_delay: float | None = None,
        job_tags: str | Sequence[str] | None = None,
        max_job_seconds: int | None = None,
        shots_per_schedule: int = 1,
    ) -> None:
        super().__init__(
            hamiltonian,
            beta=beta,
            backend=backend,
            instance=instance,
            avoid=avoid,
            layout=layout,
            shots_per_schedule=shots_per_schedule,
            job_options=JobOptions.checked(decoupling, rep_delay, job_tags, max_job_seconds),
        )
        self.hamiltonian.check_is_small()
        if sigma_e is not None:
            if envelope_width is not None or not sigma_e > 0:
                raise InvalidInputError("give either --envelope-width or a positive --sigma-e", field="sigma_e")
            envelope_width = 0.5 / sigma_e
        given = {"envelope_width": envelope_width, "rate_width": rate_width, "strength": strength, "cutoff": cutoff}
        chosen = {name: value for name, value in given.items() if value is not None}
        self.protocol = OneAncilla(beta=beta, **(_CIRCUIT_DEFAULTS | chosen if self._runs_circuits else chosen))
        self._slices = slices

    @cached_property
    def circuit(self) -> "OneAncillaCircuit":
        from sampler_adapters.qiskit.one_ancilla import OneAncillaCircuit

        return OneAncillaCircuit(self.hamiltonian.system, self.protocol, slices=self._slices)

    @cached_property
    def evolution(self) -> Evolution:
        """A round in NumPy: exact, or for a circuit with that circuit's product formula."""
        if self._runs_circuits:
            return self.circuit.evolution
        return Evolution(self.hamiltonian.system, self.protocol, slices=self._slices)

    @cached_property
    def settings(self) -> dict[str, Any]:
        return run_settings(self.evolution)

    @cached_property
    def rate_table(self) -> tuple[tuple[float, float], ...]:
        return self.protocol.rate_table()

    def _numpy_chain(self, seed: int, start: Start | None) -> Iterator[EventBatch]:
        return one_ancilla_chain(self.evolution, seed=seed, start=start)

    def _numpy_shots(self, start: Start | None, observables: Observables, *, with_energy: bool) -> ShotSource:
        return one_ancilla_shots(self.evolution, start=start, with_energy=with_energy, observables=observables)

    def probes(self, starts: Sequence[Start]) -> tuple[list[Symmetry], list[Start]]:
        drift = self.circuit.drift if self._runs_circuits else ()
        return Generators(self.hamiltonian, drift=drift, is_circuit=self._runs_circuits).probes(starts)

    def channel(self) -> StepChannel | None:
        return round_channel(self.evolution)

    @cached_property
    def floor(self) -> Floor | None:
        return one_ancilla_floor(self.evolution)

    def check_size(self, *, dry_run: bool = False) -> None:
        self._check_fits(self.hamiltonian.width + 1)

    def describe(self, start: Start | None) -> str:
        place = f"on {self.backend_name}{self._job_options.phrase}" if self._runs_circuits else "in NumPy"
        return f"{self._model}, {self.protocol}, {self.evolution.slices} slices, {place}{self._origin(start)}"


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
        avoid: The device's qubits to leave unused, as in 3,17. In Python, a list.
        layout: Keep the qubits of an earlier job: a file with what --dry-run --json printed. In Python, also another
            sampler's `layout`. By default the device's last calibration chooses them.
        decoupling: Runtime's dynamical decoupling of idle qubits: XX, XpXm or XY4.
        rep_delay: Runtime's delay between shots, in seconds.
        job_tags: Your own tags for each Runtime job, with commas between them. In Python, also a list.
        max_job_seconds: The most machine time that one Runtime job may take.
    """

    name = "qiskit"
    _step_word = "step"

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
        avoid: str | Collection[int] | None = None,
        layout: Any = None,
        decoupling: str | None = None,
        rep_delay: float | None = None,
        job_tags: str | Sequence[str] | None = None,
        max_job_seconds: int | None = None,
    ) -> None:
        super().__init__(
            hamiltonian,
            beta=beta,
            backend=backend,
            instance=instance,
            avoid=avoid,
            layout=layout,
            job_options=JobOptions.checked(decoupling, rep_delay, job_tags, max_job_seconds),
        )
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

    def probes(self, starts: Sequence[Start]) -> tuple[list[Symmetry], list[Start]]:
        return Generators(self.hamiltonian, is_circuit=True).probes(starts)

    def channel(self) -> StepChannel | None:
        return self.circuit.step.channel()

    def describe(self, start: Start | None) -> str:
        form = "σ_E = {sigma_e:g}, δ = {delta:g}, {register_qubits} register qubits".format(**self._form)
        return f"{self._model}, {form}, on {self.backend_name}{self._job_options.phrase}{self._origin(start)}"
