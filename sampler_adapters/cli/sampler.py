"""What a command runs, and what that adds to a run's configuration and to its report."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import typer

from monitor_service import EventBatch, GroupBatch, InvalidInputError, RunConfig
from monitor_service.cli import RuleSettings, say
from sampler_adapters.driver import LEAST_SHOTS, MOST_STEPS
from sampler_adapters.physics.floor import Floor

Seed = Annotated[
    int | None, typer.Option(min=0, help="Fixes the record. By default it is drawn, or is that of the run resumed.")
]


def sampler_config(settings: RuleSettings, **known: Any) -> RunConfig:
    """The user's rule with what the sampler knows of itself. A target that the user gives outright comes first."""
    fields = known | settings
    if fields.get("kind") == "ensemble" and "base_depth" not in fields:
        raise InvalidInputError("--ensemble needs --depth STEPS, the depth to start at", field="base_depth")
    if "center" in settings:
        fields |= {"beta": None, "sigma_e": None, "envelope_width": None}
        if fields.get("no_exchange_variance") is None:
            fields |= {"rate": None, "rate_width": None}
    return RunConfig(**fields)


def describe_floor(floor: Floor) -> str:
    return f"distance {floor.distance:.2g}, stationary energy error {floor.energy_error:+.2g}"


@dataclass(frozen=True, kw_only=True)
class Sampler:
    """What a command runs.

    Attributes:
        name: The stem of a run's made-up name.
        description: Tells it from any other sampler, so that a run is resumed only by its own.
        chain: Makes the source of a chain from a seed.
        shots: Makes the function that `follow_advice` takes, with `least_shots` and `most_steps`.
        floor: None if the system is too large to compute it.
        noisy: Whether the backend adds noise that the floor leaves out.
        delta: The Lindblad time of a step, if it has one.
        gibbs_energy: For the summary.
    """

    name: str
    description: str
    chain: Callable[[int], Iterable[EventBatch]]
    shots: Callable[[], Callable[[int, int, np.random.Generator], GroupBatch]]
    floor: Floor | None
    noisy: bool = False
    least_shots: int = LEAST_SHOTS
    most_steps: int = MOST_STEPS
    delta: float | None = None
    gibbs_energy: float | None = None

    @property
    def floor_phrase(self) -> str:
        if self.floor is None:
            return "not computed for a system this large"
        return describe_floor(self.floor) + (", before the backend's noise" if self.noisy else "")

    @property
    def floor_json(self) -> dict[str, float] | None:
        return None if self.floor is None else self.floor._asdict()

    def announce_floor(self, config: RunConfig) -> None:
        say(f"Floor: {self.floor_phrase}")
        if self.floor is not None and config.rule == "ellipsoid" and config.tolerance <= self.floor.distance:
            say(
                f"warning: the tolerance, {config.tolerance:g}, is below this sampler's floor, "
                f"{self.floor.distance:.2g}, so the run cannot converge; raise it, or make the sampler more exact"
            )

    def summary(self, config: RunConfig, step: int | None) -> tuple[dict[str, Any], list[tuple[str, str]]]:
        """Facts for JSON and rows for people, for a run whose last checkpoint is at `step`."""
        facts: dict[str, Any] = {"floor": self.floor_json}
        rows = [("Floor", self.floor_phrase)]
        if self.delta is not None:
            facts["lindblad_time"] = elapsed = self.delta * step if step else None
            if elapsed is not None:
                place = "depth" if config.kind == "ensemble" else "checkpoint"
                rows.append(("Lindblad time", f"{elapsed:,.6g} at that {place}"))
        if self.gibbs_energy is not None:
            facts["gibbs_energy"] = self.gibbs_energy
            rows.append(("Gibbs energy", f"{self.gibbs_energy:.6g} (exact; the monitor never sees it)"))
        return facts, rows
