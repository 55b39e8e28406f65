"""The configuration of a run: one model behind the Python API, the commands and the wire."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from monitor_service.errors import InvalidInputError
from monitor_service.limits import (
    MAX_DECLARED_LABELS,
    MAX_NAME_LENGTH,
    MAX_OBSERVABLES,
    MAX_OMEGA,
    MAX_RATE_POINTS,
    MAX_RUN_EVENTS,
    MAX_STARTS,
    MAX_STEP,
    MAX_TAG_LENGTH,
)
from monitor_service.model.goals import DEFAULT_GOAL, NAMED_READINGS, goal_named
from monitor_service.model.rates import LogRate, gaussian_rate, metropolis_rate, tabulated_rate

Vector = tuple[float, float]
Matrix = tuple[Vector, Vector]

# Applies to correlation matrices, so it is free of units. Rounding leaves about 1e-13 in a correlation over 1e7 events.
LEAST_EIGENVALUE = 1e-10


class DeclaredStart(NamedTuple):
    """A starting state's name, and its mean energy if that is known."""

    name: str
    energy: float | None = None


def start_pairs(given: Any) -> Any:
    """Pairs of a name and a value, from "hot=0,cold=-200", from a mapping, or from a list of names or of pairs."""
    if isinstance(given, Mapping):
        return list(given.items())
    if isinstance(given, str):
        parts = [part.partition("=") for part in given.split(",")]
        return [(name.strip(), energy.strip().replace("−", "-") if sign else None) for name, sign, energy in parts]
    if isinstance(given, list | tuple):
        return [(each, None) if isinstance(each, str) else each for each in given]
    return given


def _checked(starts: tuple[DeclaredStart, ...]) -> tuple[DeclaredStart, ...]:
    for name, energy in starts:
        if not _is_name(name):
            raise InvalidInputError(
                f"starts has the name {name!r:.40}; a name is printable text, with no space at either end",
                field="starts",
            )
        if energy is not None and not abs(energy) <= MAX_OMEGA:
            raise InvalidInputError(f"the energy of the start {name!r} is beyond ±{MAX_OMEGA:g}", field="starts")
    if len({start.name for start in starts}) < len(starts):
        raise InvalidInputError("starts holds a name twice", field="starts")
    return starts


class DeclaredObservable(NamedTuple):
    """What a sampler knows of an observable that its groups carry. They may carry others, undeclared.

    Attributes:
        span: The distance between its least and its greatest possible value. Gaps are judged against that.
        description: What it is, as a noun phrase, such as "the product of all X".
        is_conserved: Whether every step of the sampler conserves it, noise aside.
        remedy: How to break that conservation, such as "add a coupling through Z".
    """

    name: str
    span: float | None = None
    description: str = ""
    is_conserved: bool = False
    remedy: str = ""


def check_observable_names(names: Sequence[object]) -> None:
    if len(names) > MAX_OBSERVABLES:
        raise InvalidInputError(
            f"there are {len(names):,} observables; the limit for a run is {MAX_OBSERVABLES}", field="observables"
        )
    for name in names:
        if not _is_name(name):
            raise InvalidInputError(
                f"observables has the name {name!r:.40}; a name is printable text, with no space at either end",
                field="observables",
            )
        if name in NAMED_READINGS:
            raise InvalidInputError(f"{name!r} is the name of a built-in reading; choose another", field="observables")
    if len(set(names)) < len(names):
        raise InvalidInputError("observables holds a name twice", field="observables")


def _is_name(name: object) -> bool:
    return isinstance(name, str) and 0 < len(name) <= MAX_NAME_LENGTH and name.isprintable() and name == name.strip()


def _checked_observables(observables: tuple[DeclaredObservable, ...]) -> tuple[DeclaredObservable, ...]:
    check_observable_names([each.name for each in observables])
    for name, span, description, _, remedy in observables:
        if span is not None and not 0 < span <= MAX_OMEGA:
            raise InvalidInputError(
                f"the span of {name!r} must be above 0, and at most {MAX_OMEGA:g}", field="observables"
            )
        if max(len(description), len(remedy)) > MAX_TAG_LENGTH:
            raise InvalidInputError(f"the words on {name!r} exceed {MAX_TAG_LENGTH:,} characters", field="observables")
    return observables


def _checked_precisions(precisions: tuple[tuple[str, float], ...]) -> tuple[tuple[str, float], ...]:
    names = [name for name, _ in precisions]
    if len(set(names)) < len(names):
        raise InvalidInputError("observable_precision holds a name twice", field="observable_precision")
    for name, half_width in precisions:
        if not _is_name(name) or name in ("temperature", "current"):
            raise InvalidInputError(
                f"observable_precision has the name {name!r:.40}; it takes energy, and the names of observables",
                field="observable_precision",
            )
        if not 0 < half_width <= MAX_OMEGA:
            raise InvalidInputError(
                f"the precision of {name!r} must be above 0, and at most {MAX_OMEGA:g}", field="observable_precision"
            )
    return tuple(sorted(precisions))


Precisions = Annotated[tuple[tuple[str, float], ...], BeforeValidator(start_pairs), AfterValidator(_checked_precisions)]
Observables = Annotated[tuple[DeclaredObservable, ...], AfterValidator(_checked_observables)]
Starts = Annotated[tuple[DeclaredStart, ...], BeforeValidator(start_pairs), AfterValidator(_checked)]


Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1, le=MAX_RUN_EVENTS)]
Fraction = Annotated[float, Field(ge=0, lt=1)]
Steps = Annotated[int, Field(ge=1, le=MAX_STEP)]
LabelName = Annotated[str, Field(min_length=1, max_length=MAX_NAME_LENGTH)]

# An ensemble's cadence counts groups. It is looked at on many rungs at once, and only time-uniform regions keep its
# false stops below alpha. Its windows are the rungs, so it discards nothing.
_ENSEMBLE_DEFAULTS = {
    "check_every": 10,
    "check_growth": 0.05,
    "min_batches": 30,
    "time_uniform": True,
    "discard_fraction": 0.0,
    "scale_discard_fraction": 0.0,
}
# The settings that a kind of run has no use for, with the values that they must keep.
_UNUSED: dict[str, dict[str, Any]] = {
    "chain": {
        "base_depth": None,
        "max_shots": None,
        "max_depth": None,
        "starts": (),
        "energy_tolerance": None,
        "observables": (),
        "relaxation_precision": None,
        "observable_precision": (),
    },
    "ensemble": {
        "rule": "ellipsoid",
        "burn_in": 0,
        "discard_fraction": 0,
        "scale_discard_fraction": 0,
        "min_batch_size": 10,
        "check_every_steps": None,
    },
}
#: The settings that release 0.1 lacks.
GOAL_SETTINGS = ("goal", "starts", "temperature_tolerance", "memory_tolerance", "rate_table")
#: The settings that release 0.2 lacks.
OBSERVABLE_SETTINGS = (
    *("energy_tolerance", "observables", "noise_free", "own_error"),
    *("relaxation_precision", "observable_precision"),
)
_TARGET = ("beta", "sigma_e", "envelope_width", "center")
# A setting, and those that it takes the place of when it overrides them.
_DISPLACES = {
    "center": ("beta", "sigma_e", "envelope_width", "rate", "rate_width", "rate_table"),
    "sigma_e": ("center", "envelope_width"),
    "envelope_width": ("center", "sigma_e"),
    "rate_table": ("rate", "rate_width", "no_exchange_variance"),
    "rate": ("rate_width", "rate_table", "no_exchange_variance"),
}


def merge_settings(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Combine settings from several places, such as a sampler, a file and flags.

    Args:
        layers: Fields of `RunConfig`. Each layer overrides those before it. A target can be given in three ways, and
            a later way displaces an earlier one.

    Returns:
        The fields, for `RunConfig(**fields)`.

    >>> merge_settings({"beta": 1, "sigma_e": 1, "tolerance": 0.1}, {"center": 0})
    {'tolerance': 0.1, 'center': 0}
    """
    merged: dict[str, Any] = {}
    for layer in layers:
        changed = [name for name, value in layer.items() if value is not None and value != merged.get(name)]
        displaced = {other for name in changed for other in _DISPLACES.get(name, ())}
        merged = {name: value for name, value in merged.items() if name not in displaced} | dict(layer)
    return merged


class RunConfig(BaseModel):
    """What a run is judged by. It cannot change once the run is open.

    Give the target in one of three ways: `beta` with `sigma_e`, `beta` with `envelope_width`, or `center`. The
    goal `steady` needs none.

    >>> RunConfig(beta=1, sigma_e=1).target_center
    -0.5

    Raises:
        InvalidInputError: Names every field that is wrong.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    beta: NotNegative | None = Field(default=None, description="β, the inverse temperature.")
    sigma_e: NotNegative | None = Field(
        default=None, description="σ_E, the frequency resolution. 0 is the Davies limit."
    )
    envelope_width: Positive | None = Field(
        default=None, description="σ, the width of a Gaussian pulse, in place of sigma_e, which is then 1/2σ."
    )
    center: float | None = Field(default=None, description="The centre C itself, in place of beta and sigma_e.")

    goal: Literal["balance", "temperature", "steady"] = Field(
        default=DEFAULT_GOAL,
        description="What to test: balance, as in the paper; temperature, from every start; or steady, for any device.",
    )
    starts: Starts = Field(
        default=(),
        max_length=MAX_STARTS,
        description="An ensemble's starting states, as in hot,cold. A monitor takes energies too: hot=0,cold=-200.",
    )
    temperature_tolerance: float = Field(
        default=0.05, ge=1e-4, le=0.9, description="τ. Every start must read within β(1 ± τ)."
    )
    memory_tolerance: float = Field(
        default=0.05, gt=0, lt=1, description="m. The starts must agree to this share of how far apart they began."
    )
    energy_tolerance: Annotated[float, Field(gt=0, le=MAX_OMEGA)] | None = Field(
        default=None, description="The starts' energies must agree to this, in the Hamiltonian's units, in place of m."
    )
    observables: Observables = Field(
        default=(), description="What the sampler knows of its observables: their spans, and which it conserves."
    )
    relaxation_precision: Annotated[float, Field(ge=1e-3, lt=1)] | None = Field(
        default=None, description="Go on until the relaxation time's interval is within ± this share of it."
    )
    observable_precision: Precisions = Field(
        default=(),
        max_length=MAX_OBSERVABLES + 1,
        description="Go on until these readings are known to ± these amounts, as in energy=0.02,mz=0.01.",
    )
    noise_free: bool = Field(default=False, description="Whether the sampler knows itself to be free of noise.")
    own_error: str = Field(
        default="",
        max_length=MAX_TAG_LENGTH,
        description="What the sampler knows to keep it from the Gibbs state, and the remedy. A stop repeats it.",
    )

    kind: Literal["chain", "ensemble"] = Field(
        default="chain", description="A chain is one long trajectory, and an ensemble many short, independent shots."
    )
    base_depth: Steps | None = Field(
        default=None, description="An ensemble's first depth, in steps. Its rungs are this times a power of two."
    )

    rule: Literal["ellipsoid", "box", "volume"] = Field(
        default="ellipsoid", description="Which of the paper's three rules judges balance: ellipsoid, box or volume."
    )
    tolerance: Positive = Field(
        default=0.02, description="P. The record is balanced once its outer radius is within this."
    )
    box_tolerances: tuple[Positive, Positive] | None = Field(
        default=None, description="P₁ and P₃ for the box rule, in the units of ω and ω³."
    )
    alpha: float = Field(default=0.05, ge=1e-12, lt=1, description="One minus the confidence level.")
    calibrated_covariance: Matrix | None = Field(
        default=None, description="A fixed, positive definite Λ in place of the one that the record gives."
    )
    guards: bool = Field(
        default=True, description="Whether a warning can hold a stop back. Without, the rule is literal."
    )
    time_uniform: bool = Field(
        default=False, description="Use regions that hold at all checkpoints at once. An ensemble does by default."
    )
    time_uniform_events: Steps | None = Field(
        default=None, description="The window at which those regions are tightest. By default it is 20 / tolerance²."
    )
    consecutive_passes: Count = Field(default=1, description="How many checkpoints in a row must pass.")
    stop_off_target: bool = Field(default=False, description="End a run that has settled off target.")

    burn_in: int = Field(default=0, ge=0, le=MAX_RUN_EVENTS, description="A chain's first events, which are left out.")
    discard_fraction: Fraction = Field(
        default=0.2, description="The early share of the rest that a chain's mean leaves out."
    )
    scale_discard_fraction: Fraction = Field(default=0.5, description="The early share that a chain's Λ leaves out.")
    min_scale_events: Count = Field(default=200, ge=10, description="The fewest events in Λ's window, or in a rung.")
    min_batches: Count = Field(default=10, ge=3, description="The fewest batches of a chain, or groups in a rung.")
    min_batch_size: Count = Field(default=10, description="The fewest events in a chain's batch.")

    check_every: Count = Field(default=50, description="The fewest events, or groups, between checkpoints.")
    check_growth: float = Field(
        default=0.001, ge=0, le=10, description="The spacing of checkpoints as a share of the record. 0 keeps it fixed."
    )
    check_every_steps: Steps | None = Field(
        default=None, description="Check only at the ends of blocks of this many steps."
    )
    max_events: Count | None = Field(default=None, description="Give up after this many events.")
    max_steps: Steps | None = Field(default=None, description="Give up after this many steps, over all shots.")
    max_shots: Steps | None = Field(default=None, description="Give up an ensemble after this many shots.")
    max_depth: Steps | None = Field(
        default=None, description="Never advise an ensemble to go deeper, and give up if this is clearly too shallow."
    )

    labels: tuple[LabelName, ...] = Field(
        default=(),
        max_length=MAX_DECLARED_LABELS,
        description="The names of the labels 0, 1, ... Others are then refused.",
    )
    rate: Literal["metropolis", "gaussian", "custom"] | None = Field(
        default=None, description="The sampler's rate γ: metropolis, gaussian or custom."
    )
    rate_width: Annotated[float, Field(ge=1 / MAX_OMEGA, le=MAX_OMEGA)] | None = Field(
        default=None, description="σ_γ, the width of a Gaussian rate."
    )
    rate_table: tuple[tuple[float, NotNegative], ...] = Field(
        default=(),
        max_length=MAX_RATE_POINTS,
        description="A custom rate as pairs of ω and γ, with ω rising. ln γ is taken as straight between them.",
    )
    no_exchange_variance: Positive | None = Field(
        default=None,
        description="The mean of (ω − C)² if no energy were exchanged. By default it follows from the rate.",
    )

    if not TYPE_CHECKING:  # Editors and type checkers keep the signature that the fields give.

        def __init__(self, **fields: Any) -> None:
            try:
                super().__init__(**fields)
            except ValidationError as error:
                raise _explain(error) from None

    @property
    def target_center(self) -> float:
        """The paper's C, about which omega is symmetric at equilibrium."""
        if self.center is not None:
            return self.center
        beta, sigma_e = self.beta or 0.0, self.resolution or 0.0
        return 0.0 - beta * sigma_e * sigma_e / 2

    @property
    def has_center(self) -> bool:
        """Whether omega is expected to be symmetric about C. Under the goal steady, a `center` of 0 stands for none."""
        return goal_named(self.goal).has_target or self.center != 0

    @property
    def resolution(self) -> float | None:
        """The paper's σ_E, given or from the envelope's width. None where only the center is given."""
        return 0.5 / self.envelope_width if self.envelope_width else self.sigma_e

    @property
    def log_rate(self) -> LogRate | None:
        """ln γ, if the configuration tells it."""
        if self.beta is None:
            return None
        if self.rate_table:
            return tabulated_rate(self.rate_table)
        if self.rate_width is not None:
            return gaussian_rate(self.beta, self.target_center, self.rate_width)
        # In the Davies limit only γ(ω) / γ(-ω) matters, and that is the same for every rate.
        is_known = self.rate == "metropolis" or self.resolution == 0
        return metropolis_rate(self.beta, self.target_center) if is_known else None

    @property
    def start_names(self) -> tuple[str, ...]:
        return tuple(start.name for start in self.starts)

    @property
    def needs_steps(self) -> bool:
        return self.check_every_steps is not None or self.max_steps is not None

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some fields changed."""
        return type(self)(**(self.model_dump(exclude_unset=True) | changes))

    def differences(self, other: "RunConfig") -> list[str]:
        """The fields in which another configuration would judge a record differently."""
        # Beside a bare centre, the rate's name has no effect.
        idle = ("rate", "rate_width") if self.center is not None else ()
        differing = [name for name, value in self if name not in idle and value != getattr(other, name)]
        # A sampler computes these, so their last digits depend on the machine. The words of own_error judge nothing.
        is_alike = {
            "own_error": bool(self.own_error) == bool(other.own_error),
            "observables": _alike(self.observables, other.observables),
            "starts": _alike(self.starts, other.starts),
        }
        return [name for name in differing if not is_alike.get(name)]

    @model_validator(mode="before")
    @classmethod
    def _fill_defaults(cls, fields: Any) -> Any:
        if not isinstance(fields, dict):
            return fields
        goal = goal_named(fields.get("goal", DEFAULT_GOAL))
        implied: dict[str, Any] = {}
        if fields.get("starts") or not goal.has_target:
            implied["kind"] = "ensemble"
        if not goal.tests_balance:
            implied["time_uniform"] = True
        if not goal.has_target and fields.get("beta") == math.inf:
            # A sampler that cools to its ground state has no temperature to read, and its record no centre.
            fields = {name: value for name, value in fields.items() if name not in _DISPLACES["center"]}
        if not goal.has_target and all(fields.get(name) is None for name in _TARGET):
            # The goal has no use for it, but the histogram needs a middle, and a client of release 0.1 a target.
            fields = fields | {"center": 0.0}
        if len(fields.get("rate_table") or ()):
            implied["rate"] = "custom"
        fields = implied | fields
        if fields.get("kind") == "ensemble":
            return _ENSEMBLE_DEFAULTS | fields
        return {"discard_fraction": 0.0} | fields if fields.get("time_uniform") else fields

    @model_validator(mode="after")
    def _check_target(self) -> Self:
        given = [name for name in _TARGET if getattr(self, name) is not None]
        if given not in (["beta", "sigma_e"], ["beta", "envelope_width"], ["center"]):
            raise InvalidInputError(
                "give the target as beta with sigma_e, as beta with envelope_width, or as center alone; "
                f"got {' and '.join(given) or 'none of them'}",
                field="center" if "center" in given else "sigma_e" if "beta" in given else "beta",
            )
        if (self.resolution or 0) > MAX_OMEGA:
            raise InvalidInputError(f"σ_E, {self.resolution:g}, is beyond {MAX_OMEGA:g}", field=given[1])
        if not abs(self.target_center) <= MAX_OMEGA:
            raise InvalidInputError(f"the center, {self.target_center:g}, is beyond ±{MAX_OMEGA:g}", field=given[0])
        return self

    @model_validator(mode="after")
    def _check_rule(self) -> Self:
        if (self.rule == "box") != (self.box_tolerances is not None):
            raise InvalidInputError('box_tolerances and rule="box" need each other', field="box_tolerances")
        if self.max_events is not None and self.max_events <= self.burn_in:
            raise InvalidInputError(f"max_events must exceed burn_in, {self.burn_in}", field="max_events")
        if len(set(self.labels)) < len(self.labels):
            raise InvalidInputError("labels holds a name twice", field="labels")
        return self

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        for field, neutral in _UNUSED[self.kind].items():
            if getattr(self, field) != neutral:
                raise InvalidInputError(
                    f"{field}={getattr(self, field)!r} does not apply to kind={self.kind!r}", field=field
                )
        if self.time_uniform and self.discard_fraction:
            raise InvalidInputError(
                "time_uniform needs a window with a fixed start: leave discard_fraction at 0, and use burn_in",
                field="discard_fraction",
            )
        if self.max_depth is not None and self.max_depth < (self.base_depth or 0):
            raise InvalidInputError(f"max_depth is less than base_depth, {self.base_depth}", field="max_depth")
        return self

    @model_validator(mode="after")
    def _check_rate(self) -> Self:
        if (self.rate == "gaussian") != (self.rate_width is not None):
            raise InvalidInputError('rate_width and rate="gaussian" need each other', field="rate_width")
        if self.rate_table:
            self._check_rate_table()
        if self.rate is not None and self.no_exchange_variance is None and (self.rate == "custom" or self.beta is None):
            needs = "" if self.rate == "custom" else "the target as beta with sigma_e or envelope_width, or else "
            raise InvalidInputError(f"rate={self.rate!r} needs {needs}no_exchange_variance", field="rate")
        return self

    def _check_rate_table(self) -> None:
        omega, gamma = zip(*self.rate_table, strict=True)
        if self.rate != "custom" or self.beta is None:
            raise InvalidInputError('rate_table needs rate="custom", and the target as beta', field="rate_table")
        if len(omega) < 2 or not all(low < high for low, high in pairwise(omega)) or not any(gamma):
            raise InvalidInputError(
                "rate_table needs two or more pairs of omega and γ, with omega rising and some γ above 0",
                field="rate_table",
            )
        if self.no_exchange_variance is None:
            variance = tabulated_rate(self.rate_table).frozen_variance(self.target_center, self.resolution or 0.0)
            object.__setattr__(self, "no_exchange_variance", variance)

    @model_validator(mode="after")
    def _check_goal(self) -> Self:
        goal = goal_named(self.goal)
        if goal.tests_temperature and not self.beta:
            raise InvalidInputError(
                'goal="temperature" needs a positive beta, with sigma_e or envelope_width', field="beta"
            )
        if goal.tests_temperature and self.log_rate is None:
            raise InvalidInputError(
                'goal="temperature" needs the sampler\'s rate: metropolis, gaussian with rate_width, or a rate_table',
                field="rate",
            )
        if not goal.has_target and self.kind == "chain":
            raise InvalidInputError('goal="steady" compares depths, so it needs kind="ensemble"', field="kind")
        if not goal.tests_balance and self.rule != "ellipsoid":
            raise InvalidInputError(f'rule={self.rule!r} is for goal="balance"', field="rule")
        return self

    @model_validator(mode="after")
    def _check_covariance(self) -> Self:
        if self.calibrated_covariance is None:
            return self
        (first, upper), (lower, second) = self.calibrated_covariance
        scale = math.sqrt(first) * math.sqrt(second) if min(first, second) > 0 else 0.0
        if abs(upper) >= scale * (1 - LEAST_EIGENVALUE):
            problem = "is not positive definite: it needs a positive diagonal and a correlation inside (-1, 1)"
        elif abs(upper - lower) > 1e-9 * scale:
            problem = "is not symmetric"
        else:
            return self
        raise InvalidInputError(f"calibrated_covariance (Λ) {problem}", field="calibrated_covariance")


def given_settings(config: RunConfig | None, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The fields that were set in a configuration, overridden by keywords."""
    return merge_settings({} if config is None else config.model_dump(exclude_unset=True, exclude_none=True), settings)


def _explain(error: ValidationError) -> InvalidInputError:
    problems: dict[str | None, str] = {}
    for item in error.errors():
        cause = item.get("ctx", {}).get("error")
        if isinstance(cause, InvalidInputError):
            problems[cause.field] = str(cause)
            continue
        field = str(item["loc"][0])
        if item["type"] == "extra_forbidden":
            problems[field] = f"{field} is not a setting"
        else:
            problems[field] = f"{field}: {item['msg'][0].lower()}{item['msg'][1:]} (got {item['input']!r:.60})"
    return InvalidInputError("bad configuration: " + "; ".join(problems.values()), field=next(iter(problems)))


def _alike(first: object, second: object) -> bool:
    """Whether two values, or nested tuples of them, are equal but for rounding."""
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(_alike, first, second))
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=1e-10)
    return first == second


def settings_in_use(config: RunConfig, names: Sequence[str]) -> list[str]:
    """The names whose settings differ from their defaults, so that a release without them would do something else."""
    return [name for name in names if getattr(config, name) != RunConfig.model_fields[name].default]


def without_unused(config: RunConfig, fields: Mapping[str, Any]) -> dict[str, Any]:
    """A configuration's fields, less the `OBSERVABLE_SETTINGS` not in use, which would make release 0.2 refuse them."""
    unused = set(OBSERVABLE_SETTINGS) - set(settings_in_use(config, OBSERVABLE_SETTINGS))
    return {name: value for name, value in fields.items() if name not in unused}
