"""What every guard is shown, and what it answers."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

from monitor_service.model.config import RunConfig
from monitor_service.model.verdict import Checkpoint, RunWarning
from monitor_service.rule.work import Work


class Evidence(NamedTuple):
    """What a rule has at a checkpoint. A guard that needs more of the record is given that when it is made.

    Attributes:
        events: The number of events so far.
        passes: Whether the run would stop here if no guard held it back.
        point: A chain's checkpoint, or that of one rung. An ensemble has one only under the goal `balance`.
        variance: The variance of omega in the record itself, which a calibrated Λ would hide.
        square: The mean of (omega - C)², and `square_error` its standard error.
    """

    events: int
    passes: bool
    point: Checkpoint | None = None
    variance: float = 0.0
    square: float = 0.0
    square_error: float = 0.0


class Guard(ABC):
    def observe(self, evidence: Evidence) -> None:  # noqa: B027  Most guards remember nothing.
        """Is called at every checkpoint, in order, so it must be quick."""

    def preparing(self, evidence: Evidence) -> Work[None]:
        """Before `warning`, a guard that goes over much of the record does so here, in short steps."""
        yield from ()

    @abstractmethod
    def warning(self, evidence: Evidence) -> RunWarning | None:
        """For the checkpoint last observed. It is asked only where the run could stop, or is reported."""


def warnings_of(guards: Iterable[Guard], evidence: Evidence) -> tuple[RunWarning, ...]:
    return tuple(filter(None, (guard.warning(evidence) for guard in guards)))


def holds_stop(config: RunConfig, warnings: Iterable[RunWarning]) -> bool:
    return config.guards and any(warning.holds_stop for warning in warnings)
