"""The data of a run's status."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from monitor_service.model.config import Matrix, Vector
from monitor_service.model.goals import DEFAULT_GOAL, NAMED_READINGS, goal_named
from monitor_service.model.relaxation import Interval as Interval
from monitor_service.model.relaxation import Relaxation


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
    OFF_TARGET = "off_target"
    STEADY = "steady"
    TRAPPED = "trapped"


class Advice(StrEnum):
    MORE_SHOTS = "more_shots"
    DEEPER = "deeper"


class WarningCode(StrEnum):
    """The warnings that this release gives. `RunWarning.code` is a string, since a newer monitor may give others."""

    BETA_UNCHECKED = "beta_unchecked"
    CONSERVED = "conserved"
    DEGENERATE = "degenerate"
    DISPLACED_WITHOUT_VARIANCE = "displaced_without_variance"
    EIGENVALUE_FLOOR = "eigenvalue_floor"
    EXCHANGE_UNCONFIRMED = "exchange_unconfirmed"
    FLOOR = "floor"
    LABEL_OFF_TARGET = "label_off_target"
    LABELS_UNREAD = "labels_unread"
    MISSING_LABELS = "missing_labels"
    NO_ENERGY_EXCHANGE = "no_energy_exchange"
    NO_EVENTS = "no_events"
    NOISE_DRIFTS = "noise_drifts"
    NOT_THERMAL = "not_thermal"
    OFF_TARGET = "off_target"
    ONE_SECTOR = "one_sector"
    ONE_START = "one_start"
    OWN_ERROR = "own_error"
    PRECISION_UNMET = "precision_unmet"
    REDUCED_SUBSPACE = "reduced_subspace"
    REPEATED_GROUPS = "repeated_groups"
    SHORT_CYCLE = "short_cycle"
    STARTS_ALIKE = "starts_alike"
    STARTS_DIFFER = "starts_differ"
    STILL_DRIFTING = "still_drifting"
    STILL_RELAXING = "still_relaxing"
    STUCK_READOUT = "stuck_readout"
    UNREADABLE = "unreadable"
    UNRECORDED_HEAT = "unrecorded_heat"
    WILD_VALUES = "wild_values"


@dataclass(frozen=True)
class RunWarning:
    """Something about the record that its owner should know.

    Attributes:
        code: A stable name; see `WarningCode`.
        message: What was seen, where, and what to do.
        holds_stop: Whether convergence is withheld while this stands, unless guards are off.
        values: The numbers in the message that a program may want, such as `implied_beta`.
    """

    code: str
    message: str
    holds_stop: bool = False
    values: Mapping[str, float] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        # Plain text, so that a warning prints alike whether it was made here or came over the wire.
        object.__setattr__(self, "code", str(self.code))


@dataclass(frozen=True)
class Checkpoint:
    """One evaluation of the rule on Y = (omega, (omega - C)³). What the record leaves undefined is None.

    For an ensemble it describes one rung, the sufficient one or else the deepest that has enough events: `step` is its
    depth, `window` its events and `batches` its groups, with a `batch_size` of 1.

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
        half_widths: The half-widths of the Bonferroni box.
        distance: From the mean to the target, in Λ's metric.
        inner_radius: The least such distance over the confidence ellipsoid.
        outer_radius: R_Λ, the greatest.
        mess: The multivariate effective sample size. It exceeds M where events are anticorrelated.
        relative_volume: v, the statistic of the fixed-volume rule.
        marginal_condition: The condition number of Λ's correlation matrix.
        long_run_condition: The condition number of Σ's correlation matrix.
        dimensions: The directions in which the record is judged: 2, or 1 where Λ is singular, or 0 with no variance.
        floored: Whether an eigenvalue of Λ was clamped.
        passed: Whether the configured rule's inequality holds. A guard can still hold the stop back.
        groups: The groups so far, for an ensemble.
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
    groups: int | None = None


@dataclass(frozen=True)
class Temperature:
    """The inverse temperature that a record reads, with its interval. An end that the record leaves open is None."""

    beta: float
    low: float | None
    high: float | None

    @property
    def value(self) -> float:
        """β, under the name that the other readings use."""
        return self.beta


@dataclass(frozen=True)
class Energy:
    """The mean energy at a depth, with its interval.

    Attributes:
        basis: "ledger", the starting energy plus the heat of every event, or "measured", at the ends of the shots.
    """

    value: float
    low: float
    high: float
    basis: str


@dataclass(frozen=True)
class Current:
    """The heat current, which is the sum of omega per step and shot, with its interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Reading:
    """What one start shows in one rung. `start` is empty where none is declared."""

    start: str
    groups: int
    shots: int
    events: int
    temperature: Temperature | None
    energy: Energy | None
    current: Current | None
    observables: Mapping[str, Interval] = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class LabelReading:
    """What the events of one label show, in an ensemble's deepest rung or in the later part of a chain.

    Attributes:
        stands_out: Whether its temperature, or else its current, clearly differs from those of the other labels.
    """

    label: int
    events: int
    temperature: Temperature | None
    current: Current | None
    stands_out: bool


@dataclass(frozen=True)
class Rung:
    """An ensemble's events from the second half of one depth. The radii are None until there are enough.

    Attributes:
        depth: In steps.
        groups: The groups that are at least this deep. `shots` counts their shots.
        outer_radius: Under the goal `balance`. Of several starts it is the greatest, and so are the other two.
        passed: Whether this depth passes the goal's tests.
        readings: One for each start, where the run takes readings.
    """

    depth: int
    groups: int
    shots: int
    events: int
    distance: float | None
    inner_radius: float | None
    outer_radius: float | None
    passed: bool
    readings: tuple[Reading, ...] = ()


@dataclass(frozen=True)
class Forecast:
    """How much more a run is likely to need, counted from its latest checkpoint.

    Attributes:
        unit: "events" for a chain; "shots", at the advised depth and from the advised start, for an ensemble.
        on_course: False if the run is not heading for the target. There is then no range.
        low: The range's lower end.
        high: The range's upper end. None while the record allows that the run never passes.
    """

    unit: str
    on_course: bool
    low: int | None = None
    high: int | None = None


@dataclass(frozen=True)
class Histogram:
    """Of omega, in an odd number of equal bins. The middle one is centred on C, so the mirror image is `counts[::-1]`.

    Attributes:
        below: The events before the first bin, and `above` those after the last.
        after_step: An ensemble's events up to this step of their shots are left out, as in the rung that is judged.
    """

    center: float
    bin_width: float
    counts: tuple[int, ...]
    below: int
    above: int
    after_step: int = 0


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """A run's verdict: a pure function of its configuration and its record.

    Attributes:
        decision: Stop or continue. The first stop is final.
        reason: Why; see `Reason`.
        events: Every event received, those after a stop included.
        steps: The furthest sampler step reported, if any was. For an ensemble, the steps of all shots.
        checkpoint: The deciding checkpoint, or else the latest.
        warnings: The warnings that stood at that checkpoint.
        forecast: None once the run has stopped, and while there is nothing to base one on.
        groups: An ensemble's groups, and `shots` their shots.
        advice: What an ensemble should do next; see `Advice`. None once it has stopped, or if nothing would help.
        advised_depth: The depth, in steps, for its next shots.
        sufficient_depth: The shallowest depth that passes.
        rungs: An ensemble's table of depths, shallowest first.
        histogram: The histogram of omega. Only on request.
        label_counts: The events with label 0, 1, ... Only on request. Labels from 10,000 up share the last count.
        goal: The run's goal.
        temperature: The temperature of the deciding rung, or else of the deepest, or of a chain's window. Where the
            starts disagree, the interval spans theirs.
        energy: The energy of that rung. A ledger that leaks gives none.
        advised_start: The start that needs those shots, where several are declared.
        budget: The setting whose budget ran out, such as `max_shots`.
        tested: What a stop at this status would rest on: `balance`, `precision`, `temperature`, `current`, `rest`,
            `energy`.
        untested: What such a stop would leave open: `traps`, `temperature`, or `beta` where the record cannot
            check the rate's β.
        label_readings: The readings of each label. Only on request.
        observables: Every further reading of that rung, by name.
        descriptions: What those readings are, where their names do not say.
        relaxation: The gap between two starts against depth, and its fit. None for a chain, for one start under the
            goal `balance` with no energies by step, and before the first checkpoint.
    """

    decision: Decision = Decision.CONTINUE
    reason: str = Reason.COLLECTING
    events: int = 0
    steps: int | None = None
    checkpoint: Checkpoint | None = None
    warnings: tuple[RunWarning, ...] = ()
    forecast: Forecast | None = None
    groups: int | None = None
    shots: int | None = None
    advice: str | None = None
    advised_depth: int | None = None
    sufficient_depth: int | None = None
    rungs: tuple[Rung, ...] = ()
    histogram: Histogram | None = None
    label_counts: tuple[int, ...] = ()
    goal: str = DEFAULT_GOAL
    temperature: Temperature | None = None
    energy: Energy | None = None
    advised_start: str | None = None
    budget: str | None = None
    tested: tuple[str, ...] = ()
    untested: tuple[str, ...] = ()
    label_readings: tuple[LabelReading, ...] = ()
    observables: Mapping[str, Interval] = field(default_factory=dict, hash=False)
    descriptions: Mapping[str, str] = field(default_factory=dict, hash=False)
    relaxation: Relaxation | None = None

    @property
    def should_stop(self) -> bool:
        return self.decision == Decision.STOP

    @property
    def converged(self) -> bool:
        return self.reason == Reason.CONVERGED

    @property
    def met_goal(self) -> bool:
        """Whether the run has converged, or is steady where that was its goal."""
        return self.reason == goal_named(self.goal).reason

    @property
    def acceptance_rate(self) -> float | None:
        """Events per sampler step."""
        return self.events / self.steps if self.steps else None


#: The shares of the first gap for which the reports and the metrics give the depth.
REPORTED_ERRORS = (0.05, 0.01, 0.001)


def reported_depths(relaxation: Relaxation) -> dict[float, Interval]:
    """The depth for each of the `REPORTED_ERRORS`. It is empty where there is no fit."""
    return {error: depth for error in REPORTED_ERRORS if (depth := relaxation.depth_for(error)) is not None}


AnyInterval = Temperature | Energy | Current | Interval


def readings_in(holder: Verdict | Reading | LabelReading) -> dict[str, AnyInterval]:
    """The readings that a status, a start or a label has, by name: the named ones first, and then the others."""
    named = {name: value for name in NAMED_READINGS if (value := getattr(holder, name, None)) is not None}
    return named | dict(sorted(getattr(holder, "observables", {}).items()))


def as_fields(readings: Mapping[str, AnyInterval | None], named: tuple[str, ...]) -> dict[str, Any]:
    """The reverse of `readings_in`, for a holder that has these named fields."""
    others = {name: value for name, value in readings.items() if value is not None and name not in NAMED_READINGS}
    return {name: readings.get(name) for name in named} | {"observables": others}
