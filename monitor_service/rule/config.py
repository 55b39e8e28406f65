"""The configuration of a run: one model behind the Python API, the commands and the wire."""

import math
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from monitor_service.errors import InvalidInputError
from monitor_service.limits import MAX_DECLARED_LABELS, MAX_NAME_LENGTH, MAX_OMEGA, MAX_RUN_EVENTS, MAX_STEP
from monitor_service.rule.geometry import EIGENVALUE_FLOOR, Matrix

Positive = Annotated[float, Field(gt=0)]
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
    "chain": {"base_depth": None, "max_shots": None, "max_depth": None},
    "ensemble": {
        "rule": "ellipsoid",
        "burn_in": 0,
        "discard_fraction": 0,
        "scale_discard_fraction": 0,
        "min_batch_size": 10,
        "check_every_steps": None,
    },
}


class RunConfig(BaseModel):
    """What a run is judged by. It cannot change once the run is open; `docs/configuration.md` explains each field.

    Give the target in one of three ways: `beta` with `sigma_e`, `beta` with `envelope_width`, or `center`.

    >>> RunConfig(beta=1, sigma_e=1).target_center
    -0.5

    Raises:
        InvalidInputError: Names every field that is wrong.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    beta: Annotated[float, Field(ge=0)] | None = None
    sigma_e: Annotated[float, Field(ge=0)] | None = None
    envelope_width: Positive | None = None
    center: float | None = None

    kind: Literal["chain", "ensemble"] = "chain"
    base_depth: Steps | None = None

    rule: Literal["ellipsoid", "box", "volume"] = "ellipsoid"
    tolerance: Positive = 0.02
    box_tolerances: tuple[Positive, Positive] | None = None
    alpha: float = Field(default=0.05, ge=1e-12, lt=1)
    calibrated_covariance: Matrix | None = None
    guards: bool = True
    time_uniform: bool = False
    time_uniform_events: Steps | None = None
    consecutive_passes: int = Field(default=1, ge=1, le=MAX_RUN_EVENTS)
    stop_off_target: bool = False

    burn_in: int = Field(default=0, ge=0, le=MAX_RUN_EVENTS)
    discard_fraction: Fraction = 0.2
    scale_discard_fraction: Fraction = 0.5
    min_scale_events: int = Field(default=200, ge=10, le=MAX_RUN_EVENTS)
    min_batches: int = Field(default=10, ge=3, le=MAX_RUN_EVENTS)
    min_batch_size: int = Field(default=10, ge=1, le=MAX_RUN_EVENTS)

    check_every: int = Field(default=50, ge=1, le=MAX_RUN_EVENTS)
    check_growth: float = Field(default=0.001, ge=0, le=10)
    check_every_steps: Steps | None = None
    max_events: Annotated[int, Field(ge=1, le=MAX_RUN_EVENTS)] | None = None
    max_steps: Steps | None = None
    max_shots: Steps | None = None
    max_depth: Steps | None = None

    labels: tuple[LabelName, ...] = Field(default=(), max_length=MAX_DECLARED_LABELS)
    rate: Literal["metropolis", "gaussian", "custom"] | None = None
    rate_width: Annotated[float, Field(ge=1 / MAX_OMEGA, le=MAX_OMEGA)] | None = None
    no_exchange_variance: Positive | None = None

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
    def resolution(self) -> float | None:
        """The paper's σ_E, given or from the envelope's width. None where only the center is given."""
        return 0.5 / self.envelope_width if self.envelope_width else self.sigma_e

    @property
    def needs_steps(self) -> bool:
        return self.check_every_steps is not None or self.max_steps is not None

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some fields changed."""
        return type(self)(**(self.model_dump(exclude_unset=True) | changes))

    @model_validator(mode="before")
    @classmethod
    def _fill_defaults(cls, fields: Any) -> Any:
        if not isinstance(fields, dict):
            return fields
        if fields.get("kind") == "ensemble":
            return _ENSEMBLE_DEFAULTS | fields
        return {"discard_fraction": 0.0} | fields if fields.get("time_uniform") else fields

    @model_validator(mode="after")
    def _check_target(self) -> Self:
        given = [name for name in ("beta", "sigma_e", "envelope_width", "center") if getattr(self, name) is not None]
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
        if self.rate is not None and self.no_exchange_variance is None and (self.rate == "custom" or self.beta is None):
            needs = "" if self.rate == "custom" else "the target as beta with sigma_e or envelope_width, or else "
            raise InvalidInputError(f"rate={self.rate!r} needs {needs}no_exchange_variance", field="rate")
        return self

    @model_validator(mode="after")
    def _check_covariance(self) -> Self:
        if self.calibrated_covariance is None:
            return self
        (first, upper), (lower, second) = self.calibrated_covariance
        scale = math.sqrt(first) * math.sqrt(second) if min(first, second) > 0 else 0.0
        if abs(upper) >= scale * (1 - EIGENVALUE_FLOOR):
            problem = "is not positive definite: it needs a positive diagonal and a correlation inside (-1, 1)"
        elif abs(upper - lower) > 1e-9 * scale:
            problem = "is not symmetric"
        else:
            return self
        raise InvalidInputError(f"calibrated_covariance (Λ) {problem}", field="calibrated_covariance")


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
