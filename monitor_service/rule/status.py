"""What the rule answers."""

from dataclasses import dataclass
from enum import StrEnum

from monitor_service.rule.geometry import Matrix, Vector


class Decision(StrEnum):
    CONTINUE = "continue"
    STOP = "stop"


class Reason(StrEnum):
    """The reasons that this release gives. `Status.reason` is a string, since a newer monitor may give others."""

    COLLECTING = "collecting"
    DEGENERATE = "degenerate"
    CONVERGED = "converged"
    BUDGET_EXHAUSTED = "budget_exhausted"
    CANCELLED = "cancelled"


@dataclass(frozen=True)
class RunWarning:
    """Something about the record that its owner should know.

    Attributes:
        code: A stable name; `docs/method.md` lists them.
        message: What was seen, where, and what to do.
        holds_stop: Whether convergence is withheld while this stands, unless guards are off.
    """

    code: str
    message: str
    holds_stop: bool = False


@dataclass(frozen=True)
class Checkpoint:
    """One evaluation of the rule on Y = (omega, (omega - C)³). What the record leaves undefined is None.

    Attributes:
        events: N, the events so far.
        step: The sampler's step at this point, if the record has steps.
        batches: a, the number of batch means.
        batch_size: b, the events in each.
        window: M = a b, the last events, over which the mean is taken.
        mean: The estimate of E[Y], whose target is (C, 0).
        long_run_covariance: Σ, by batch means. The mean's covariance is Σ / M.
        marginal_covariance: Λ, online or calibrated, which sets the metric.
        critical_value: c, which scales the confidence ellipsoid.
        half_widths: Those of the Bonferroni box.
        distance: From the mean to the target, in Λ's metric.
        inner_radius: The least such distance over the confidence ellipsoid.
        outer_radius: R_Λ, the greatest.
        mess: The multivariate effective sample size. It exceeds M where events are anticorrelated.
        relative_volume: v, the statistic of the fixed-volume rule.
        marginal_condition: The condition number of Λ's correlation matrix.
        long_run_condition: That of Σ's.
        dimensions: The directions in which the record is judged: 2, or 1 where Λ is singular, or 0 with no variance.
        floored: Whether the eigenvalue floor changed Λ.
        passed: Whether the configured rule's inequality holds. A guard can still hold the stop back.
    """

    events: int
    step: int | None
    batches: int
    batch_size: int
    window: int
    mean: Vector
    long_run_covariance: Matrix
    marginal_covariance: Matrix
    critical_value: float
    half_widths: Vector
    distance: float | None
    inner_radius: float | None
    outer_radius: float | None
    mess: float | None
    relative_volume: float | None
    marginal_condition: float | None
    long_run_condition: float | None
    dimensions: int
    floored: bool
    passed: bool


@dataclass(frozen=True, kw_only=True)
class Status:
    """A run's verdict: a pure function of its configuration and its record.

    Attributes:
        decision: Stop or continue. The first stop is final.
        reason: Why; see `Reason`.
        events: Every event received, those after a stop included.
        steps: The furthest sampler step reported, if any was.
        checkpoint: The deciding checkpoint, or else the latest.
        warnings: Those that stood at that checkpoint.
    """

    decision: Decision = Decision.CONTINUE
    reason: str = Reason.COLLECTING
    events: int = 0
    steps: int | None = None
    checkpoint: Checkpoint | None = None
    warnings: tuple[RunWarning, ...] = ()

    @property
    def should_stop(self) -> bool:
        return self.decision == Decision.STOP

    @property
    def converged(self) -> bool:
        return self.reason == Reason.CONVERGED

    @property
    def acceptance_rate(self) -> float | None:
        """Events per sampler step."""
        return self.events / self.steps if self.steps else None
