"""The stopping rule for one long trajectory: Algorithm 1 of the paper, exact and incremental."""

import math
from collections.abc import Sequence

from monitor_service.rule.cadence import Cadence, Mark, budget_end
from monitor_service.rule.config import RunConfig
from monitor_service.rule.events import EventBatch
from monitor_service.rule.guards.repeats import RepeatGuard
from monitor_service.rule.guards.variance import DEGENERATE_CODES, variance_warning
from monitor_service.rule.guards.wild import WildGuard
from monitor_service.rule.history import History
from monitor_service.rule.position import ChainPosition
from monitor_service.rule.region import Estimate, assess
from monitor_service.rule.status import Checkpoint, Decision, Reason, RunWarning, Status
from monitor_service.rule.sums import Moments, Record, WindowSums

_CHUNK = 2**16


class ChainRule:
    """Takes a chain's events in batches of any size, and says whether to stop. Not for use from two threads at once.

    Args:
        config: The run's configuration.
        scheduled: With False the cadence and the budgets are off, and only `evaluate` makes a checkpoint.

    >>> import numpy as np
    >>> rule = ChainRule(RunConfig(beta=1, sigma_e=1, tolerance=0.1))
    >>> rule.push(EventBatch(np.random.default_rng(0).normal(-0.5, 1, 20_000))).converged
    True
    """

    def __init__(self, config: RunConfig, *, scheduled: bool = True) -> None:
        self.config = config
        self.position = ChainPosition()
        self._cadence = Cadence(config) if scheduled else None
        self._record = Record()
        self._sums = WindowSums(self._record)
        self._repeats = RepeatGuard(self._record)
        self._wild = WildGuard(self._record, config)
        self._history = History()
        self._latest: tuple[Checkpoint, Moments] | None = None
        self._warnings: tuple[RunWarning, ...] | None = ()
        self._stop: Reason | None = None

    @property
    def checkpoints(self) -> Sequence[Checkpoint]:
        """Every checkpoint so far, in order."""
        return self._history

    @property
    def status(self) -> Status:
        warnings = self._standing_warnings()
        degenerate = any(warning.code in DEGENERATE_CODES for warning in warnings)
        return Status(
            decision=Decision.STOP if self._stop else Decision.CONTINUE,
            reason=self._stop or (Reason.DEGENERATE if degenerate else Reason.COLLECTING),
            events=self.position.events,
            steps=self.position.steps,
            checkpoint=self._latest[0] if self._latest else None,
            warnings=warnings,
        )

    def push(self, batch: EventBatch) -> Status:
        """Add the next events, and return the status. After a stop they are counted and change nothing else.

        Raises:
            InvalidInputError: The batch cannot follow the record. None of it was added.
        """
        self.add(batch)
        return self.status

    def add(self, batch: EventBatch) -> None:
        """`push` without the status, which is quicker where only the last of many is wanted."""
        first = self.position.events
        self.position = self.position.after(batch, self.config)
        if self._stop:
            return
        for start in range(0, len(batch), _CHUNK):
            self._record.extend(batch.omega[start : start + _CHUNK] - self.config.target_center)
        if self._cadence is not None:
            end = budget_end(self.config, batch, first)
            for mark in self._cadence.marks(batch, first):
                if self._stop or (end is not None and mark > end):
                    break
                self._check(mark)
            if end is not None:
                self._stop = self._stop or Reason.BUDGET_EXHAUSTED

    def evaluate(self) -> Status:
        """Make a checkpoint at the last event, if there are enough events for one."""
        if not self._stop:
            self._check(Mark(self.position.events, self.position.last_step))
        return self.status

    def cancel(self) -> Status:
        """Stop the run, unless it has stopped."""
        self._stop = self._stop or Reason.CANCELLED
        return self.status

    def _check(self, mark: Mark) -> None:
        config, end = self.config, mark.events
        kept = end - config.burn_in
        start = config.burn_in + math.floor(config.discard_fraction * kept)
        scale_start = config.burn_in + math.floor(config.scale_discard_fraction * kept)
        batches = math.isqrt(end - start) if kept > 0 else 0
        if batches < config.min_batches or (batch_size := (end - start) // batches) < config.min_batch_size:
            return
        if config.calibrated_covariance is not None:
            scale_start = start
        elif end - scale_start < config.min_scale_events:
            return

        # The batches end with the record, so they start fewer than `batches` events after `start`.
        self._sums.cover(min(start, scale_start), max(start + batches, scale_start), end)
        means = self._sums.batch_means(end, batches, batch_size)
        window, scale = self._sums.sample_moments((means.start, scale_start), end)
        marginal = config.calibrated_covariance or scale.covariance
        estimate = Estimate(
            *mark, batches, batch_size, end - means.start, means.mean, means.covariance, window.covariance, marginal
        )
        checkpoint = assess(config, estimate)
        self._history.add(checkpoint)
        self._latest, self._warnings = (checkpoint, scale), None
        if checkpoint.passed and not (config.guards and any(w.holds_stop for w in self._standing_warnings())):
            self._stop = Reason.CONVERGED

    def _standing_warnings(self) -> tuple[RunWarning, ...]:
        """Those of the latest checkpoint. Most checkpoints neither pass nor get reported, and skip this work."""
        if self._warnings is None:
            assert self._latest is not None
            checkpoint, scale = self._latest
            found = (
                variance_warning(checkpoint, scale.covariance[0][0]),
                self._repeats.warning(min(scale.start, checkpoint.events - checkpoint.window), checkpoint.events),
                self._wild.warning(scale),
            )
            self._warnings = tuple(warning for warning in found if warning is not None)
        return self._warnings
