"""The paper's sampler as quantum trajectories."""

import copy
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from monitor_service import EventBatch, InvalidInputError, RunConfig, RunInfo
from sampler_adapters.driver import ShotSource
from sampler_adapters.physics import Floor, Lindbladian, Rate, Start
from sampler_adapters.physics.evolution.lindbladian import ExpandedLindbladian
from sampler_adapters.physics.evolution.transition_rates import named_rate, tabulate
from sampler_adapters.physics.observables import Observables
from sampler_adapters.physics.symmetries import Generators, Symmetry
from sampler_adapters.sampler import Fact, Sampler
from sampler_adapters.simulator import simulate_chain, simulate_shots, simulator_floor, simulator_settings
from sampler_adapters.simulator.floor import step_heating

# Stands for β = ∞, where ∞ × 0 would be undefined. No upward rate survives it in double precision.
_COLDEST = 1e200
_BANDED = ", banded jumps"


class Simulator(Sampler):
    """Simulate the weak-measurement sampler, on up to 11 qubits.

    Args:
        hamiltonian: Anything that `as_hamiltonian` takes. A `System` brings its own couplings.
        beta: The inverse temperature. It may be inf if `sigma_e` is 0.
        sigma_e: σ_E, the frequency resolution. 0 is the Davies limit.
        rate: γ: metropolis, the default, gaussian, glauber or mixture. In Python it may be any `Rate`.
        rate_width: The width σ_γ of a gaussian or glauber rate. Default: 1.
        rate_mixture: A mixture's Gaussians, as WIDTH:WEIGHT,..., such as 0.5:1,2:3.
        delta: δ, the Lindblad time of one step.
        scheme: aggregate, or direct: the same law, a step at a time.
        register_qubits: A finite frequency register, with its exact error terms. By default omega is continuous.
        ledger: Measure no energy at the ends of the shots, so that the monitor must add it up from the record.

    Attributes:
        lindbladian: The generator that the trajectories follow.

    >>> round(Simulator({"ZZ": -1, "XI": -0.5, "IX": -0.5}, beta=1).lindbladian.gibbs_energy, 3)
    -1.051
    """

    name = "simulate"

    def __init__(
        self,
        hamiltonian: Any,
        *,
        beta: float,
        sigma_e: float = 1.0,
        rate: str | Rate | None = None,
        rate_width: float | None = None,
        rate_mixture: str | None = None,
        delta: float = 0.01,
        scheme: str = "aggregate",
        register_qubits: int | None = None,
        ledger: bool = False,
    ) -> None:
        super().__init__(hamiltonian, beta=beta)
        if not isinstance(rate, Rate):
            rate = named_rate(rate, rate_width, rate_mixture)
        elif rate_width is not None or rate_mixture is not None:
            raise InvalidInputError("rate_width and rate_mixture are for a rate that is given by name", field="rate")
        if beta == math.inf:
            if sigma_e or rate.name != "metropolis" or register_qubits is not None:
                raise InvalidInputError(
                    "at beta = inf every rate vanishes but Metropolis in the Davies limit; give --sigma-e 0 with no "
                    "other rate and no register, or a finite beta",
                    field="beta",
                )
            self.default_goal, beta = "steady", _COLDEST
        self.lindbladian = Lindbladian(self.hamiltonian.system, beta=beta, sigma_e=sigma_e, rate=rate)
        self.delta, self._ledger = delta, ledger
        # About one unit of Lindblad time.
        self.first_depth = 2 ** math.ceil(-math.log2(delta)) if 0 < delta <= 1 else 1
        self.register_qubits = register_qubits
        self._form: dict[str, Any] = {"delta": delta, "scheme": scheme, "register_qubits": register_qubits}

    @property
    def settings(self) -> dict[str, Any]:
        if self.beta == math.inf:
            return {"center": 0.0, "labels": self.lindbladian.system.labels}
        return simulator_settings(self.lindbladian, register_qubits=self.register_qubits)

    @cached_property
    def rate_table(self) -> tuple[tuple[float, float], ...]:
        rate, beta, sigma_e = self.lindbladian.rate, self.beta, self.lindbladian.sigma_e
        if rate.name != "custom" or not sigma_e:
            return ()
        center = -beta * sigma_e**2 / 2
        # Every event, and its mirror image at the coldest temperature that the monitor tries.
        reach = float(np.ptp(self.lindbladian.energies)) + 8 * sigma_e - 10 * center
        return tabulate(lambda omega: rate.log(omega - center, beta, center), center - reach, center + reach)

    def chain(self, seed: int, start: Start | None = None) -> Iterator[EventBatch]:
        return simulate_chain(self.lindbladian, seed=seed, start=start, **self._form)

    def shots(self, start: Start | None = None) -> ShotSource:
        return simulate_shots(self.lindbladian, start=start, **self._form)

    def measured_shots(self, start: Start) -> ShotSource:
        return self.observed_shots(start, {})

    def observed_shots(self, start: Start, observables: Observables) -> ShotSource:
        return simulate_shots(
            self.lindbladian, start=start, with_energy=not self._ledger, observables=observables, **self._form
        )

    @property
    def noise_free(self) -> bool:
        return True

    def probes(self, starts: Sequence[Start]) -> tuple[list[Symmetry], list[Start]]:
        return Generators(self.hamiltonian).probes(starts)

    @cached_property
    def floor(self) -> Floor | None:
        return simulator_floor(self.lindbladian, delta=self.delta, register_qubits=self.register_qubits)

    @cached_property
    def own_error(self) -> str:
        if not 0 < self.beta < math.inf or self.register_qubits is not None:
            return ""
        tolerance = RunConfig.model_fields["temperature_tolerance"].default
        return step_heating(self.lindbladian, self.delta, self.floor, tolerance)

    def describe(self, start: Start | None) -> str:
        words = f"{self.describe_dynamics(start)}, δ = {self.delta:g}"
        if self.register_qubits is not None:
            words += f", a register of {self.register_qubits} qubits"
        # The scheme changes what a seed gives, so a run can be resumed only with its own.
        if self._form["scheme"] != "aggregate":
            words += f", {self._form['scheme']} scheme"
        return words + _BANDED if self._is_banded else words

    @property
    def _is_banded(self) -> bool:
        """A finite register has jump operators of its own."""
        return self.lindbladian._rate_panels is not None and self.register_qubits is None

    def resuming(self, run: RunInfo) -> Sampler:
        """A run that release 0.2 began goes on with the expansion, which replays its record."""
        own, description = self.lindbladian, run.tags.get("sampler", "")
        is_of_this_model = description.startswith(self.describe_dynamics(None))
        if not self._is_banded or not is_of_this_model or description.endswith(_BANDED):
            return self
        earlier = copy.copy(self)
        earlier.lindbladian = ExpandedLindbladian(own.system, beta=own.beta, sigma_e=own.sigma_e, rate=own.rate)
        return earlier

    def describe_dynamics(self, start: Start | None) -> str:
        """The Lindbladian and its start, whatever the step."""
        rate = self.lindbladian.rate
        words = "" if rate.name == "metropolis" else f", rate {rate.description}"
        return f"{self._model}, σ_E = {self.lindbladian.sigma_e:g}{words}{self._origin(start)}"

    def facts(self, config: RunConfig, step: int | None) -> list[Fact]:
        time = self.delta * step if step else None
        place = "depth" if config.kind == "ensemble" else "checkpoint"
        energy = self.lindbladian.gibbs_energy
        return [
            *super().facts(config, step),
            Fact("lindblad_time", time, "Lindblad time", f"{time:,.6g} at that {place}" if time else ""),
            Fact("gibbs_energy", energy, "Gibbs energy", f"{energy:.6g} (exact; the monitor never sees it)"),
        ]
