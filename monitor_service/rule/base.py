"""What the chain rule and the ensemble rule share."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

from monitor_service.errors import InvalidInputError
from monitor_service.model.batches import Batch, in_parts
from monitor_service.model.config import RunConfig
from monitor_service.model.goals import goal_named, scope_of
from monitor_service.model.position import start_position
from monitor_service.model.verdict import Decision, LabelReading, Reason, RunWarning, WarningCode
from monitor_service.rule.guards.variance import DEGENERATE_CODES
from monitor_service.rule.history import History
from monitor_service.rule.status import Status
from monitor_service.rule.tally import Tally
from monitor_service.rule.work import Work, finish

_PART = 2**16


class Rule(ABC):
    """Takes a record in batches of any size, and says whether to stop. Not for use from two threads at once."""

    _history: History

    def __init__(self, config: RunConfig, kind: str, scheduled: bool) -> None:
        if config.kind != kind:
            raise InvalidInputError(f"this rule is for kind={kind!r}, and the run has {config.kind!r}", field="kind")
        self.config = config
        self.position = start_position(config)
        self._scheduled = scheduled
        self._tally = Tally(config)
        self._passes = 0
        self._stop: Reason | None = None
        self._budget: str | None = None
        self._goal = goal_named(config.goal)
        self._scope: dict[str, Any] = scope_of(self._goal, config.rule, config.resolution)

    @property
    def checkpoints(self) -> History:
        """Every checkpoint so far, as a sequence in order."""
        return self._history

    @property
    def status(self) -> Status:
        return finish(self.reporting())

    def reporting(self) -> Work[Status]:
        """`status` in short steps."""
        findings = yield from self._finding()
        degenerate = any(warning.code in DEGENERATE_CODES for warning in findings.get("warnings", ()))
        if self._stop:
            findings |= {"advice": None, "advised_depth": None, "advised_start": None, "forecast": None}
        return Status(
            decision=Decision.STOP if self._stop else Decision.CONTINUE,
            reason=self._stop or (Reason.DEGENERATE if degenerate else Reason.COLLECTING),
            goal=self.config.goal,
            budget=self._budget,
            **(self._scope | findings | self.position.counts),
        )

    def with_detail(self, status: Status) -> Status:
        """A status with the histogram, the label counts of every event so far, and the readings by label."""
        return finish(self.detailing(status))

    def detailing(self, status: Status) -> Work[Status]:
        """`with_detail` in short steps."""
        readings = yield from self._reading_labels()
        counts = {"histogram": self._tally.histogram(_judged_depth(status)), "label_counts": self._tally.label_counts}
        return replace(status, label_readings=readings, **counts)  # type: ignore[arg-type]

    def push(self, batch: Batch) -> Status:
        """Add the next batch, and return the status. After a stop it is counted and changes nothing else.

        Raises:
            InvalidInputError: The batch cannot follow the record. None of it was added.
        """
        self.add(batch)
        return self.status

    def add(self, batch: Batch) -> None:
        """`push` without the status, which is quicker where only the last of many is wanted."""
        finish(self.adding(batch))

    def adding(self, batch: Batch) -> Work[None]:
        """`add` in short steps. Until the last is done, the rule must not be used."""
        first = self.position.length
        self.position = self.position.after(batch, self.config)
        for start, part in in_parts(batch, _PART):
            self._tally.add(part)
            yield
            if not self._stop:
                yield from self._taking(part, first + start)
            yield

    def evaluate(self) -> Status:
        """Make a checkpoint at the end of the record, if that is long enough for one."""
        if not self._stop:
            finish(self._checking_end())
        return self.status

    def cancel(self) -> Status:
        """Stop the run, unless it has stopped."""
        self._stop = self._stop or Reason.CANCELLED
        return self.status

    @abstractmethod
    def _taking(self, batch: Any, first: int) -> Work[None]:
        """Absorb a valid batch that starts at an index, and make the checkpoints that fall in it."""

    @abstractmethod
    def _checking_end(self) -> Work[None]: ...

    @abstractmethod
    def _finding(self) -> Work[dict[str, Any]]:
        """The fields of the status that the latest checkpoint gives."""

    @abstractmethod
    def _reading_labels(self) -> Work[tuple[LabelReading, ...]]: ...

    def _conclude(self, reason: Reason | None, *, off_target: bool, goes_on: bool = False) -> None:
        """Stop the run once `consecutive_passes` checkpoints in a row have given a reason to, unless it `goes_on`."""
        self._passes = self._passes + 1 if reason else 0
        if self._passes >= self.config.consecutive_passes:
            self._stop = None if goes_on else reason
        elif off_target and self.config.stop_off_target:
            self._stop = Reason.OFF_TARGET

    def _exhaust(self, budget: str) -> None:
        if not self._stop:
            self._stop, self._budget = Reason.BUDGET_EXHAUSTED, budget


def _judged_depth(status: Status) -> int | None:
    """The depth of the rung that an ensemble's verdict is about."""
    if not status.rungs:
        return None
    return status.sufficient_depth or (status.checkpoint and status.checkpoint.step) or status.rungs[-1].depth


def standing_warnings(config: RunConfig) -> tuple[RunWarning, ...]:
    """The warnings that follow from the configuration alone."""
    if not goal_named(config.goal).tests_temperature or config.resolution:
        return ()
    message = (
        "at σ_E = 0 the record cannot check β: it shows equilibrium at whatever temperature the rate was really built "
        "for, even an infinite one; compare the energy with a known value, or use σ_E > 0"
    )
    return (RunWarning(WarningCode.BETA_UNCHECKED, message),)


def next_count(count: int, every: int, growth: float) -> int:
    """The checkpoint after N comes at N + m max(1, floor(g N / m))."""
    return count + every * max(1, int(growth * count / every))
