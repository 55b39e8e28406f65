"""The paper's qubit-efficient protocol."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

from monitor_service import EventBatch, InvalidInputError, RunConfig
from sampler_adapters.driver import LEAST_SHOTS, ShotSource
from sampler_adapters.one_ancilla import (
    Evolution,
    OneAncilla,
    one_ancilla_chain,
    one_ancilla_floor,
    one_ancilla_shots,
    run_settings,
)
from sampler_adapters.one_ancilla.channel import round_channel
from sampler_adapters.physics import Floor, Start
from sampler_adapters.physics.evolution.dynamics import StepChannel
from sampler_adapters.samplers.circuits import CircuitSampler

if TYPE_CHECKING:
    from sampler_adapters.qiskit.one_ancilla import OneAncillaCircuit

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
        shots_per_schedule: The shots that share one drawn schedule, in an ensemble of circuits.

    Attributes:
        protocol: Its pulse and its draws.
    """

    name = "one-ancilla"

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
        shots_per_schedule: int = 1,
    ) -> None:
        super().__init__(
            hamiltonian, beta=beta, backend=backend, instance=instance, shots_per_schedule=shots_per_schedule
        )
        self.hamiltonian.check_is_small()
        self._in_numpy = self.backend_name == "numpy"
        if self._in_numpy:
            if shots_per_schedule != 1:
                raise InvalidInputError(
                    "--shots-per-schedule is for circuits; in NumPy each shot draws its own schedule"
                )
            self.least_shots = LEAST_SHOTS
        if sigma_e is not None:
            if envelope_width is not None or not sigma_e > 0:
                raise InvalidInputError("give either --envelope-width or a positive --sigma-e", field="sigma_e")
            envelope_width = 0.5 / sigma_e
        given = {"envelope_width": envelope_width, "rate_width": rate_width, "strength": strength, "cutoff": cutoff}
        chosen = {name: value for name, value in given.items() if value is not None}
        self.protocol = OneAncilla(beta=beta, **(chosen if self._in_numpy else _CIRCUIT_DEFAULTS | chosen))
        self._slices = slices

    @cached_property
    def circuit(self) -> "OneAncillaCircuit":
        from sampler_adapters.qiskit.one_ancilla import OneAncillaCircuit

        return OneAncillaCircuit(self.hamiltonian.system, self.protocol, slices=self._slices)

    @cached_property
    def evolution(self) -> Evolution:
        """A round in NumPy: exact, or for a circuit with that circuit's product formula."""
        if self._in_numpy:
            return Evolution(self.hamiltonian.system, self.protocol, slices=self._slices)
        return self.circuit.evolution

    @cached_property
    def settings(self) -> dict[str, Any]:
        return run_settings(self.evolution)

    @cached_property
    def rate_table(self) -> tuple[tuple[float, float], ...]:
        return self.protocol.rate_table()

    def chain(self, seed: int, start: Start | None = None) -> Iterator[EventBatch]:
        return (
            one_ancilla_chain(self.evolution, seed=seed, start=start) if self._in_numpy else super().chain(seed, start)
        )

    def shots(self, start: Start | None = None) -> ShotSource:
        return one_ancilla_shots(self.evolution, start=start) if self._in_numpy else super().shots(start)

    def measured_shots(self, start: Start) -> ShotSource:
        return one_ancilla_shots(self.evolution, start=start, with_energy=True) if self._in_numpy else self.shots(start)

    def channel(self) -> StepChannel | None:
        return round_channel(self.evolution)

    @cached_property
    def floor(self) -> Floor | None:
        return one_ancilla_floor(self.evolution)

    def check_size(self, *, dry_run: bool = False) -> None:
        if not self._in_numpy:
            self._check_fits(self.hamiltonian.width + 1)

    def sizes(self, config: RunConfig, start: Start | None = None) -> Iterable[Any]:
        return () if self._in_numpy else super().sizes(config, start)

    def describe(self, start: Start | None) -> str:
        place = "in NumPy" if self._in_numpy else f"on {self.backend_name}"
        return f"{self._model}, {self.protocol}, {self.evolution.slices} slices, {place}{self._origin(start)}"

    @property
    def _is_noisy(self) -> bool:
        return not self._in_numpy and super()._is_noisy
