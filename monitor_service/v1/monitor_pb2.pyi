import datetime

from google.protobuf import timestamp_pb2 as _timestamp_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Goal(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    GOAL_UNSPECIFIED: _ClassVar[Goal]
    GOAL_BALANCE: _ClassVar[Goal]
    GOAL_TEMPERATURE: _ClassVar[Goal]
    GOAL_STEADY: _ClassVar[Goal]

class Kind(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    KIND_UNSPECIFIED: _ClassVar[Kind]
    KIND_CHAIN: _ClassVar[Kind]
    KIND_ENSEMBLE: _ClassVar[Kind]

class Rate(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    RATE_UNSPECIFIED: _ClassVar[Rate]
    RATE_METROPOLIS: _ClassVar[Rate]
    RATE_GAUSSIAN: _ClassVar[Rate]
    RATE_CUSTOM: _ClassVar[Rate]

class Rule(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    RULE_UNSPECIFIED: _ClassVar[Rule]
    RULE_ELLIPSOID: _ClassVar[Rule]
    RULE_BOX: _ClassVar[Rule]
    RULE_VOLUME: _ClassVar[Rule]

class Decision(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    DECISION_UNSPECIFIED: _ClassVar[Decision]
    DECISION_CONTINUE: _ClassVar[Decision]
    DECISION_STOP: _ClassVar[Decision]
GOAL_UNSPECIFIED: Goal
GOAL_BALANCE: Goal
GOAL_TEMPERATURE: Goal
GOAL_STEADY: Goal
KIND_UNSPECIFIED: Kind
KIND_CHAIN: Kind
KIND_ENSEMBLE: Kind
RATE_UNSPECIFIED: Rate
RATE_METROPOLIS: Rate
RATE_GAUSSIAN: Rate
RATE_CUSTOM: Rate
RULE_UNSPECIFIED: Rule
RULE_ELLIPSOID: Rule
RULE_BOX: Rule
RULE_VOLUME: Rule
DECISION_UNSPECIFIED: Decision
DECISION_CONTINUE: Decision
DECISION_STOP: Decision

class RunConfig(_message.Message):
    __slots__ = ("beta", "sigma_e", "envelope_width", "center", "rule", "tolerance", "box_tolerances", "alpha", "calibrated_covariance", "guards", "burn_in", "discard_fraction", "scale_discard_fraction", "min_scale_events", "min_batches", "min_batch_size", "check_every", "check_growth", "check_every_steps", "max_events", "max_steps", "labels", "rate", "rate_width", "no_exchange_variance", "kind", "base_depth", "max_shots", "max_depth", "time_uniform", "time_uniform_events", "consecutive_passes", "stop_off_target", "goal", "temperature_tolerance", "memory_tolerance", "starts", "rate_table", "energy_tolerance", "observables", "noise_free", "own_error", "relaxation_precision", "observable_precision")
    class ObservablePrecisionEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    BETA_FIELD_NUMBER: _ClassVar[int]
    SIGMA_E_FIELD_NUMBER: _ClassVar[int]
    ENVELOPE_WIDTH_FIELD_NUMBER: _ClassVar[int]
    CENTER_FIELD_NUMBER: _ClassVar[int]
    RULE_FIELD_NUMBER: _ClassVar[int]
    TOLERANCE_FIELD_NUMBER: _ClassVar[int]
    BOX_TOLERANCES_FIELD_NUMBER: _ClassVar[int]
    ALPHA_FIELD_NUMBER: _ClassVar[int]
    CALIBRATED_COVARIANCE_FIELD_NUMBER: _ClassVar[int]
    GUARDS_FIELD_NUMBER: _ClassVar[int]
    BURN_IN_FIELD_NUMBER: _ClassVar[int]
    DISCARD_FRACTION_FIELD_NUMBER: _ClassVar[int]
    SCALE_DISCARD_FRACTION_FIELD_NUMBER: _ClassVar[int]
    MIN_SCALE_EVENTS_FIELD_NUMBER: _ClassVar[int]
    MIN_BATCHES_FIELD_NUMBER: _ClassVar[int]
    MIN_BATCH_SIZE_FIELD_NUMBER: _ClassVar[int]
    CHECK_EVERY_FIELD_NUMBER: _ClassVar[int]
    CHECK_GROWTH_FIELD_NUMBER: _ClassVar[int]
    CHECK_EVERY_STEPS_FIELD_NUMBER: _ClassVar[int]
    MAX_EVENTS_FIELD_NUMBER: _ClassVar[int]
    MAX_STEPS_FIELD_NUMBER: _ClassVar[int]
    LABELS_FIELD_NUMBER: _ClassVar[int]
    RATE_FIELD_NUMBER: _ClassVar[int]
    RATE_WIDTH_FIELD_NUMBER: _ClassVar[int]
    NO_EXCHANGE_VARIANCE_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    BASE_DEPTH_FIELD_NUMBER: _ClassVar[int]
    MAX_SHOTS_FIELD_NUMBER: _ClassVar[int]
    MAX_DEPTH_FIELD_NUMBER: _ClassVar[int]
    TIME_UNIFORM_FIELD_NUMBER: _ClassVar[int]
    TIME_UNIFORM_EVENTS_FIELD_NUMBER: _ClassVar[int]
    CONSECUTIVE_PASSES_FIELD_NUMBER: _ClassVar[int]
    STOP_OFF_TARGET_FIELD_NUMBER: _ClassVar[int]
    GOAL_FIELD_NUMBER: _ClassVar[int]
    TEMPERATURE_TOLERANCE_FIELD_NUMBER: _ClassVar[int]
    MEMORY_TOLERANCE_FIELD_NUMBER: _ClassVar[int]
    STARTS_FIELD_NUMBER: _ClassVar[int]
    RATE_TABLE_FIELD_NUMBER: _ClassVar[int]
    ENERGY_TOLERANCE_FIELD_NUMBER: _ClassVar[int]
    OBSERVABLES_FIELD_NUMBER: _ClassVar[int]
    NOISE_FREE_FIELD_NUMBER: _ClassVar[int]
    OWN_ERROR_FIELD_NUMBER: _ClassVar[int]
    RELAXATION_PRECISION_FIELD_NUMBER: _ClassVar[int]
    OBSERVABLE_PRECISION_FIELD_NUMBER: _ClassVar[int]
    beta: float
    sigma_e: float
    envelope_width: float
    center: float
    rule: Rule
    tolerance: float
    box_tolerances: _containers.RepeatedScalarFieldContainer[float]
    alpha: float
    calibrated_covariance: _containers.RepeatedScalarFieldContainer[float]
    guards: bool
    burn_in: int
    discard_fraction: float
    scale_discard_fraction: float
    min_scale_events: int
    min_batches: int
    min_batch_size: int
    check_every: int
    check_growth: float
    check_every_steps: int
    max_events: int
    max_steps: int
    labels: _containers.RepeatedScalarFieldContainer[str]
    rate: Rate
    rate_width: float
    no_exchange_variance: float
    kind: Kind
    base_depth: int
    max_shots: int
    max_depth: int
    time_uniform: bool
    time_uniform_events: int
    consecutive_passes: int
    stop_off_target: bool
    goal: Goal
    temperature_tolerance: float
    memory_tolerance: float
    starts: _containers.RepeatedCompositeFieldContainer[Start]
    rate_table: _containers.RepeatedScalarFieldContainer[float]
    energy_tolerance: float
    observables: _containers.RepeatedCompositeFieldContainer[Observable]
    noise_free: bool
    own_error: str
    relaxation_precision: float
    observable_precision: _containers.ScalarMap[str, float]
    def __init__(self, beta: _Optional[float] = ..., sigma_e: _Optional[float] = ..., envelope_width: _Optional[float] = ..., center: _Optional[float] = ..., rule: _Optional[_Union[Rule, str]] = ..., tolerance: _Optional[float] = ..., box_tolerances: _Optional[_Iterable[float]] = ..., alpha: _Optional[float] = ..., calibrated_covariance: _Optional[_Iterable[float]] = ..., guards: _Optional[bool] = ..., burn_in: _Optional[int] = ..., discard_fraction: _Optional[float] = ..., scale_discard_fraction: _Optional[float] = ..., min_scale_events: _Optional[int] = ..., min_batches: _Optional[int] = ..., min_batch_size: _Optional[int] = ..., check_every: _Optional[int] = ..., check_growth: _Optional[float] = ..., check_every_steps: _Optional[int] = ..., max_events: _Optional[int] = ..., max_steps: _Optional[int] = ..., labels: _Optional[_Iterable[str]] = ..., rate: _Optional[_Union[Rate, str]] = ..., rate_width: _Optional[float] = ..., no_exchange_variance: _Optional[float] = ..., kind: _Optional[_Union[Kind, str]] = ..., base_depth: _Optional[int] = ..., max_shots: _Optional[int] = ..., max_depth: _Optional[int] = ..., time_uniform: _Optional[bool] = ..., time_uniform_events: _Optional[int] = ..., consecutive_passes: _Optional[int] = ..., stop_off_target: _Optional[bool] = ..., goal: _Optional[_Union[Goal, str]] = ..., temperature_tolerance: _Optional[float] = ..., memory_tolerance: _Optional[float] = ..., starts: _Optional[_Iterable[_Union[Start, _Mapping]]] = ..., rate_table: _Optional[_Iterable[float]] = ..., energy_tolerance: _Optional[float] = ..., observables: _Optional[_Iterable[_Union[Observable, _Mapping]]] = ..., noise_free: _Optional[bool] = ..., own_error: _Optional[str] = ..., relaxation_precision: _Optional[float] = ..., observable_precision: _Optional[_Mapping[str, float]] = ...) -> None: ...

class Observable(_message.Message):
    __slots__ = ("name", "span", "description", "is_conserved", "remedy")
    NAME_FIELD_NUMBER: _ClassVar[int]
    SPAN_FIELD_NUMBER: _ClassVar[int]
    DESCRIPTION_FIELD_NUMBER: _ClassVar[int]
    IS_CONSERVED_FIELD_NUMBER: _ClassVar[int]
    REMEDY_FIELD_NUMBER: _ClassVar[int]
    name: str
    span: float
    description: str
    is_conserved: bool
    remedy: str
    def __init__(self, name: _Optional[str] = ..., span: _Optional[float] = ..., description: _Optional[str] = ..., is_conserved: _Optional[bool] = ..., remedy: _Optional[str] = ...) -> None: ...

class Start(_message.Message):
    __slots__ = ("name", "energy")
    NAME_FIELD_NUMBER: _ClassVar[int]
    ENERGY_FIELD_NUMBER: _ClassVar[int]
    name: str
    energy: float
    def __init__(self, name: _Optional[str] = ..., energy: _Optional[float] = ...) -> None: ...

class EventBatch(_message.Message):
    __slots__ = ("omega", "label", "step", "steps_done")
    OMEGA_FIELD_NUMBER: _ClassVar[int]
    LABEL_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    STEPS_DONE_FIELD_NUMBER: _ClassVar[int]
    omega: _containers.RepeatedScalarFieldContainer[float]
    label: _containers.RepeatedScalarFieldContainer[int]
    step: _containers.RepeatedScalarFieldContainer[int]
    steps_done: int
    def __init__(self, omega: _Optional[_Iterable[float]] = ..., label: _Optional[_Iterable[int]] = ..., step: _Optional[_Iterable[int]] = ..., steps_done: _Optional[int] = ...) -> None: ...

class GroupBatch(_message.Message):
    __slots__ = ("omega", "label", "step", "size", "depth", "shots", "start", "energy", "weight", "observables", "energy_by_step", "pair")
    OMEGA_FIELD_NUMBER: _ClassVar[int]
    LABEL_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    DEPTH_FIELD_NUMBER: _ClassVar[int]
    SHOTS_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    ENERGY_FIELD_NUMBER: _ClassVar[int]
    WEIGHT_FIELD_NUMBER: _ClassVar[int]
    OBSERVABLES_FIELD_NUMBER: _ClassVar[int]
    ENERGY_BY_STEP_FIELD_NUMBER: _ClassVar[int]
    PAIR_FIELD_NUMBER: _ClassVar[int]
    omega: _containers.RepeatedScalarFieldContainer[float]
    label: _containers.RepeatedScalarFieldContainer[int]
    step: _containers.RepeatedScalarFieldContainer[int]
    size: _containers.RepeatedScalarFieldContainer[int]
    depth: _containers.RepeatedScalarFieldContainer[int]
    shots: _containers.RepeatedScalarFieldContainer[int]
    start: _containers.RepeatedScalarFieldContainer[str]
    energy: _containers.RepeatedScalarFieldContainer[float]
    weight: _containers.RepeatedScalarFieldContainer[float]
    observables: _containers.RepeatedCompositeFieldContainer[ObservableColumn]
    energy_by_step: _containers.RepeatedScalarFieldContainer[float]
    pair: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, omega: _Optional[_Iterable[float]] = ..., label: _Optional[_Iterable[int]] = ..., step: _Optional[_Iterable[int]] = ..., size: _Optional[_Iterable[int]] = ..., depth: _Optional[_Iterable[int]] = ..., shots: _Optional[_Iterable[int]] = ..., start: _Optional[_Iterable[str]] = ..., energy: _Optional[_Iterable[float]] = ..., weight: _Optional[_Iterable[float]] = ..., observables: _Optional[_Iterable[_Union[ObservableColumn, _Mapping]]] = ..., energy_by_step: _Optional[_Iterable[float]] = ..., pair: _Optional[_Iterable[int]] = ...) -> None: ...

class ObservableColumn(_message.Message):
    __slots__ = ("name", "values")
    NAME_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    name: str
    values: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, name: _Optional[str] = ..., values: _Optional[_Iterable[float]] = ...) -> None: ...

class Status(_message.Message):
    __slots__ = ("decision", "reason", "events", "steps", "checkpoint", "warnings", "forecast", "groups", "shots", "advice", "advised_depth", "sufficient_depth", "rungs", "histogram", "label_counts", "label_readings", "goal", "temperature", "energy", "advised_start", "budget", "tested", "untested", "observables", "descriptions", "relaxation")
    class ObservablesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: Interval
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[Interval, _Mapping]] = ...) -> None: ...
    class DescriptionsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    DECISION_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    EVENTS_FIELD_NUMBER: _ClassVar[int]
    STEPS_FIELD_NUMBER: _ClassVar[int]
    CHECKPOINT_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    FORECAST_FIELD_NUMBER: _ClassVar[int]
    GROUPS_FIELD_NUMBER: _ClassVar[int]
    SHOTS_FIELD_NUMBER: _ClassVar[int]
    ADVICE_FIELD_NUMBER: _ClassVar[int]
    ADVISED_DEPTH_FIELD_NUMBER: _ClassVar[int]
    SUFFICIENT_DEPTH_FIELD_NUMBER: _ClassVar[int]
    RUNGS_FIELD_NUMBER: _ClassVar[int]
    HISTOGRAM_FIELD_NUMBER: _ClassVar[int]
    LABEL_COUNTS_FIELD_NUMBER: _ClassVar[int]
    LABEL_READINGS_FIELD_NUMBER: _ClassVar[int]
    GOAL_FIELD_NUMBER: _ClassVar[int]
    TEMPERATURE_FIELD_NUMBER: _ClassVar[int]
    ENERGY_FIELD_NUMBER: _ClassVar[int]
    ADVISED_START_FIELD_NUMBER: _ClassVar[int]
    BUDGET_FIELD_NUMBER: _ClassVar[int]
    TESTED_FIELD_NUMBER: _ClassVar[int]
    UNTESTED_FIELD_NUMBER: _ClassVar[int]
    OBSERVABLES_FIELD_NUMBER: _ClassVar[int]
    DESCRIPTIONS_FIELD_NUMBER: _ClassVar[int]
    RELAXATION_FIELD_NUMBER: _ClassVar[int]
    decision: Decision
    reason: str
    events: int
    steps: int
    checkpoint: Checkpoint
    warnings: _containers.RepeatedCompositeFieldContainer[RunWarning]
    forecast: Forecast
    groups: int
    shots: int
    advice: str
    advised_depth: int
    sufficient_depth: int
    rungs: _containers.RepeatedCompositeFieldContainer[Rung]
    histogram: Histogram
    label_counts: _containers.RepeatedScalarFieldContainer[int]
    label_readings: _containers.RepeatedCompositeFieldContainer[LabelReading]
    goal: str
    temperature: Temperature
    energy: Energy
    advised_start: str
    budget: str
    tested: _containers.RepeatedScalarFieldContainer[str]
    untested: _containers.RepeatedScalarFieldContainer[str]
    observables: _containers.MessageMap[str, Interval]
    descriptions: _containers.ScalarMap[str, str]
    relaxation: Relaxation
    def __init__(self, decision: _Optional[_Union[Decision, str]] = ..., reason: _Optional[str] = ..., events: _Optional[int] = ..., steps: _Optional[int] = ..., checkpoint: _Optional[_Union[Checkpoint, _Mapping]] = ..., warnings: _Optional[_Iterable[_Union[RunWarning, _Mapping]]] = ..., forecast: _Optional[_Union[Forecast, _Mapping]] = ..., groups: _Optional[int] = ..., shots: _Optional[int] = ..., advice: _Optional[str] = ..., advised_depth: _Optional[int] = ..., sufficient_depth: _Optional[int] = ..., rungs: _Optional[_Iterable[_Union[Rung, _Mapping]]] = ..., histogram: _Optional[_Union[Histogram, _Mapping]] = ..., label_counts: _Optional[_Iterable[int]] = ..., label_readings: _Optional[_Iterable[_Union[LabelReading, _Mapping]]] = ..., goal: _Optional[str] = ..., temperature: _Optional[_Union[Temperature, _Mapping]] = ..., energy: _Optional[_Union[Energy, _Mapping]] = ..., advised_start: _Optional[str] = ..., budget: _Optional[str] = ..., tested: _Optional[_Iterable[str]] = ..., untested: _Optional[_Iterable[str]] = ..., observables: _Optional[_Mapping[str, Interval]] = ..., descriptions: _Optional[_Mapping[str, str]] = ..., relaxation: _Optional[_Union[Relaxation, _Mapping]] = ...) -> None: ...

class Relaxation(_message.Message):
    __slots__ = ("starts", "basis", "reason", "fit", "slower", "curve")
    STARTS_FIELD_NUMBER: _ClassVar[int]
    BASIS_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    FIT_FIELD_NUMBER: _ClassVar[int]
    SLOWER_FIELD_NUMBER: _ClassVar[int]
    CURVE_FIELD_NUMBER: _ClassVar[int]
    starts: _containers.RepeatedScalarFieldContainer[str]
    basis: str
    reason: str
    fit: Decay
    slower: _containers.RepeatedScalarFieldContainer[str]
    curve: GapCurve
    def __init__(self, starts: _Optional[_Iterable[str]] = ..., basis: _Optional[str] = ..., reason: _Optional[str] = ..., fit: _Optional[_Union[Decay, _Mapping]] = ..., slower: _Optional[_Iterable[str]] = ..., curve: _Optional[_Union[GapCurve, _Mapping]] = ...) -> None: ...

class Decay(_message.Message):
    __slots__ = ("first_depth", "time", "depths", "p_value")
    FIRST_DEPTH_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELD_NUMBER: _ClassVar[int]
    DEPTHS_FIELD_NUMBER: _ClassVar[int]
    P_VALUE_FIELD_NUMBER: _ClassVar[int]
    first_depth: int
    time: Interval
    depths: _containers.RepeatedCompositeFieldContainer[DepthForError]
    p_value: float
    def __init__(self, first_depth: _Optional[int] = ..., time: _Optional[_Union[Interval, _Mapping]] = ..., depths: _Optional[_Iterable[_Union[DepthForError, _Mapping]]] = ..., p_value: _Optional[float] = ...) -> None: ...

class GapCurve(_message.Message):
    __slots__ = ("depth", "value", "low", "high")
    DEPTH_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    LOW_FIELD_NUMBER: _ClassVar[int]
    HIGH_FIELD_NUMBER: _ClassVar[int]
    depth: _containers.RepeatedScalarFieldContainer[int]
    value: _containers.RepeatedScalarFieldContainer[float]
    low: _containers.RepeatedScalarFieldContainer[float]
    high: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, depth: _Optional[_Iterable[int]] = ..., value: _Optional[_Iterable[float]] = ..., low: _Optional[_Iterable[float]] = ..., high: _Optional[_Iterable[float]] = ...) -> None: ...

class DepthForError(_message.Message):
    __slots__ = ("error", "value", "low", "high")
    ERROR_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    LOW_FIELD_NUMBER: _ClassVar[int]
    HIGH_FIELD_NUMBER: _ClassVar[int]
    error: float
    value: float
    low: float
    high: float
    def __init__(self, error: _Optional[float] = ..., value: _Optional[float] = ..., low: _Optional[float] = ..., high: _Optional[float] = ...) -> None: ...

class Temperature(_message.Message):
    __slots__ = ("beta", "low", "high")
    BETA_FIELD_NUMBER: _ClassVar[int]
    LOW_FIELD_NUMBER: _ClassVar[int]
    HIGH_FIELD_NUMBER: _ClassVar[int]
    beta: float
    low: float
    high: float
    def __init__(self, beta: _Optional[float] = ..., low: _Optional[float] = ..., high: _Optional[float] = ...) -> None: ...

class Energy(_message.Message):
    __slots__ = ("value", "low", "high", "basis")
    VALUE_FIELD_NUMBER: _ClassVar[int]
    LOW_FIELD_NUMBER: _ClassVar[int]
    HIGH_FIELD_NUMBER: _ClassVar[int]
    BASIS_FIELD_NUMBER: _ClassVar[int]
    value: float
    low: float
    high: float
    basis: str
    def __init__(self, value: _Optional[float] = ..., low: _Optional[float] = ..., high: _Optional[float] = ..., basis: _Optional[str] = ...) -> None: ...

class Current(_message.Message):
    __slots__ = ("value", "low", "high")
    VALUE_FIELD_NUMBER: _ClassVar[int]
    LOW_FIELD_NUMBER: _ClassVar[int]
    HIGH_FIELD_NUMBER: _ClassVar[int]
    value: float
    low: float
    high: float
    def __init__(self, value: _Optional[float] = ..., low: _Optional[float] = ..., high: _Optional[float] = ...) -> None: ...

class Interval(_message.Message):
    __slots__ = ("value", "low", "high")
    VALUE_FIELD_NUMBER: _ClassVar[int]
    LOW_FIELD_NUMBER: _ClassVar[int]
    HIGH_FIELD_NUMBER: _ClassVar[int]
    value: float
    low: float
    high: float
    def __init__(self, value: _Optional[float] = ..., low: _Optional[float] = ..., high: _Optional[float] = ...) -> None: ...

class Reading(_message.Message):
    __slots__ = ("start", "groups", "shots", "events", "temperature", "energy", "current", "observables")
    class ObservablesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: Interval
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[Interval, _Mapping]] = ...) -> None: ...
    START_FIELD_NUMBER: _ClassVar[int]
    GROUPS_FIELD_NUMBER: _ClassVar[int]
    SHOTS_FIELD_NUMBER: _ClassVar[int]
    EVENTS_FIELD_NUMBER: _ClassVar[int]
    TEMPERATURE_FIELD_NUMBER: _ClassVar[int]
    ENERGY_FIELD_NUMBER: _ClassVar[int]
    CURRENT_FIELD_NUMBER: _ClassVar[int]
    OBSERVABLES_FIELD_NUMBER: _ClassVar[int]
    start: str
    groups: int
    shots: int
    events: int
    temperature: Temperature
    energy: Energy
    current: Current
    observables: _containers.MessageMap[str, Interval]
    def __init__(self, start: _Optional[str] = ..., groups: _Optional[int] = ..., shots: _Optional[int] = ..., events: _Optional[int] = ..., temperature: _Optional[_Union[Temperature, _Mapping]] = ..., energy: _Optional[_Union[Energy, _Mapping]] = ..., current: _Optional[_Union[Current, _Mapping]] = ..., observables: _Optional[_Mapping[str, Interval]] = ...) -> None: ...

class LabelReading(_message.Message):
    __slots__ = ("label", "events", "temperature", "current", "stands_out")
    LABEL_FIELD_NUMBER: _ClassVar[int]
    EVENTS_FIELD_NUMBER: _ClassVar[int]
    TEMPERATURE_FIELD_NUMBER: _ClassVar[int]
    CURRENT_FIELD_NUMBER: _ClassVar[int]
    STANDS_OUT_FIELD_NUMBER: _ClassVar[int]
    label: int
    events: int
    temperature: Temperature
    current: Current
    stands_out: bool
    def __init__(self, label: _Optional[int] = ..., events: _Optional[int] = ..., temperature: _Optional[_Union[Temperature, _Mapping]] = ..., current: _Optional[_Union[Current, _Mapping]] = ..., stands_out: _Optional[bool] = ...) -> None: ...

class Forecast(_message.Message):
    __slots__ = ("unit", "on_course", "low", "high")
    UNIT_FIELD_NUMBER: _ClassVar[int]
    ON_COURSE_FIELD_NUMBER: _ClassVar[int]
    LOW_FIELD_NUMBER: _ClassVar[int]
    HIGH_FIELD_NUMBER: _ClassVar[int]
    unit: str
    on_course: bool
    low: int
    high: int
    def __init__(self, unit: _Optional[str] = ..., on_course: _Optional[bool] = ..., low: _Optional[int] = ..., high: _Optional[int] = ...) -> None: ...

class Rung(_message.Message):
    __slots__ = ("depth", "groups", "shots", "events", "distance", "inner_radius", "outer_radius", "passed", "readings")
    DEPTH_FIELD_NUMBER: _ClassVar[int]
    GROUPS_FIELD_NUMBER: _ClassVar[int]
    SHOTS_FIELD_NUMBER: _ClassVar[int]
    EVENTS_FIELD_NUMBER: _ClassVar[int]
    DISTANCE_FIELD_NUMBER: _ClassVar[int]
    INNER_RADIUS_FIELD_NUMBER: _ClassVar[int]
    OUTER_RADIUS_FIELD_NUMBER: _ClassVar[int]
    PASSED_FIELD_NUMBER: _ClassVar[int]
    READINGS_FIELD_NUMBER: _ClassVar[int]
    depth: int
    groups: int
    shots: int
    events: int
    distance: float
    inner_radius: float
    outer_radius: float
    passed: bool
    readings: _containers.RepeatedCompositeFieldContainer[Reading]
    def __init__(self, depth: _Optional[int] = ..., groups: _Optional[int] = ..., shots: _Optional[int] = ..., events: _Optional[int] = ..., distance: _Optional[float] = ..., inner_radius: _Optional[float] = ..., outer_radius: _Optional[float] = ..., passed: _Optional[bool] = ..., readings: _Optional[_Iterable[_Union[Reading, _Mapping]]] = ...) -> None: ...

class Histogram(_message.Message):
    __slots__ = ("center", "bin_width", "counts", "below", "above", "after_step")
    CENTER_FIELD_NUMBER: _ClassVar[int]
    BIN_WIDTH_FIELD_NUMBER: _ClassVar[int]
    COUNTS_FIELD_NUMBER: _ClassVar[int]
    BELOW_FIELD_NUMBER: _ClassVar[int]
    ABOVE_FIELD_NUMBER: _ClassVar[int]
    AFTER_STEP_FIELD_NUMBER: _ClassVar[int]
    center: float
    bin_width: float
    counts: _containers.RepeatedScalarFieldContainer[int]
    below: int
    above: int
    after_step: int
    def __init__(self, center: _Optional[float] = ..., bin_width: _Optional[float] = ..., counts: _Optional[_Iterable[int]] = ..., below: _Optional[int] = ..., above: _Optional[int] = ..., after_step: _Optional[int] = ...) -> None: ...

class RunWarning(_message.Message):
    __slots__ = ("code", "message", "holds_stop", "values")
    class ValuesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    CODE_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    HOLDS_STOP_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    code: str
    message: str
    holds_stop: bool
    values: _containers.ScalarMap[str, float]
    def __init__(self, code: _Optional[str] = ..., message: _Optional[str] = ..., holds_stop: _Optional[bool] = ..., values: _Optional[_Mapping[str, float]] = ...) -> None: ...

class Checkpoint(_message.Message):
    __slots__ = ("events", "step", "batches", "batch_size", "window", "mean", "long_run_covariance", "marginal_covariance", "critical_value", "half_widths", "distance", "inner_radius", "outer_radius", "mess", "relative_volume", "marginal_condition", "long_run_condition", "dimensions", "floored", "passed", "groups")
    EVENTS_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    BATCHES_FIELD_NUMBER: _ClassVar[int]
    BATCH_SIZE_FIELD_NUMBER: _ClassVar[int]
    WINDOW_FIELD_NUMBER: _ClassVar[int]
    MEAN_FIELD_NUMBER: _ClassVar[int]
    LONG_RUN_COVARIANCE_FIELD_NUMBER: _ClassVar[int]
    MARGINAL_COVARIANCE_FIELD_NUMBER: _ClassVar[int]
    CRITICAL_VALUE_FIELD_NUMBER: _ClassVar[int]
    HALF_WIDTHS_FIELD_NUMBER: _ClassVar[int]
    DISTANCE_FIELD_NUMBER: _ClassVar[int]
    INNER_RADIUS_FIELD_NUMBER: _ClassVar[int]
    OUTER_RADIUS_FIELD_NUMBER: _ClassVar[int]
    MESS_FIELD_NUMBER: _ClassVar[int]
    RELATIVE_VOLUME_FIELD_NUMBER: _ClassVar[int]
    MARGINAL_CONDITION_FIELD_NUMBER: _ClassVar[int]
    LONG_RUN_CONDITION_FIELD_NUMBER: _ClassVar[int]
    DIMENSIONS_FIELD_NUMBER: _ClassVar[int]
    FLOORED_FIELD_NUMBER: _ClassVar[int]
    PASSED_FIELD_NUMBER: _ClassVar[int]
    GROUPS_FIELD_NUMBER: _ClassVar[int]
    events: int
    step: int
    batches: int
    batch_size: int
    window: int
    mean: _containers.RepeatedScalarFieldContainer[float]
    long_run_covariance: _containers.RepeatedScalarFieldContainer[float]
    marginal_covariance: _containers.RepeatedScalarFieldContainer[float]
    critical_value: float
    half_widths: _containers.RepeatedScalarFieldContainer[float]
    distance: float
    inner_radius: float
    outer_radius: float
    mess: float
    relative_volume: float
    marginal_condition: float
    long_run_condition: float
    dimensions: int
    floored: bool
    passed: bool
    groups: int
    def __init__(self, events: _Optional[int] = ..., step: _Optional[int] = ..., batches: _Optional[int] = ..., batch_size: _Optional[int] = ..., window: _Optional[int] = ..., mean: _Optional[_Iterable[float]] = ..., long_run_covariance: _Optional[_Iterable[float]] = ..., marginal_covariance: _Optional[_Iterable[float]] = ..., critical_value: _Optional[float] = ..., half_widths: _Optional[_Iterable[float]] = ..., distance: _Optional[float] = ..., inner_radius: _Optional[float] = ..., outer_radius: _Optional[float] = ..., mess: _Optional[float] = ..., relative_volume: _Optional[float] = ..., marginal_condition: _Optional[float] = ..., long_run_condition: _Optional[float] = ..., dimensions: _Optional[int] = ..., floored: _Optional[bool] = ..., passed: _Optional[bool] = ..., groups: _Optional[int] = ...) -> None: ...

class RunInfo(_message.Message):
    __slots__ = ("name", "id", "config", "tags", "created_at", "last_event_at", "status")
    class TagsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    NAME_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    CONFIG_FIELD_NUMBER: _ClassVar[int]
    TAGS_FIELD_NUMBER: _ClassVar[int]
    CREATED_AT_FIELD_NUMBER: _ClassVar[int]
    LAST_EVENT_AT_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    name: str
    id: str
    config: RunConfig
    tags: _containers.ScalarMap[str, str]
    created_at: _timestamp_pb2.Timestamp
    last_event_at: _timestamp_pb2.Timestamp
    status: Status
    def __init__(self, name: _Optional[str] = ..., id: _Optional[str] = ..., config: _Optional[_Union[RunConfig, _Mapping]] = ..., tags: _Optional[_Mapping[str, str]] = ..., created_at: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., last_event_at: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., status: _Optional[_Union[Status, _Mapping]] = ...) -> None: ...

class Refusal(_message.Message):
    __slots__ = ("cause", "retryable", "field", "index", "expected_index")
    CAUSE_FIELD_NUMBER: _ClassVar[int]
    RETRYABLE_FIELD_NUMBER: _ClassVar[int]
    FIELD_FIELD_NUMBER: _ClassVar[int]
    INDEX_FIELD_NUMBER: _ClassVar[int]
    EXPECTED_INDEX_FIELD_NUMBER: _ClassVar[int]
    cause: str
    retryable: bool
    field: str
    index: int
    expected_index: int
    def __init__(self, cause: _Optional[str] = ..., retryable: _Optional[bool] = ..., field: _Optional[str] = ..., index: _Optional[int] = ..., expected_index: _Optional[int] = ...) -> None: ...

class OpenRunRequest(_message.Message):
    __slots__ = ("name", "config", "tags", "source", "creation_key", "writer", "replays")
    class TagsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    NAME_FIELD_NUMBER: _ClassVar[int]
    CONFIG_FIELD_NUMBER: _ClassVar[int]
    TAGS_FIELD_NUMBER: _ClassVar[int]
    SOURCE_FIELD_NUMBER: _ClassVar[int]
    CREATION_KEY_FIELD_NUMBER: _ClassVar[int]
    WRITER_FIELD_NUMBER: _ClassVar[int]
    REPLAYS_FIELD_NUMBER: _ClassVar[int]
    name: str
    config: RunConfig
    tags: _containers.ScalarMap[str, str]
    source: str
    creation_key: str
    writer: str
    replays: bool
    def __init__(self, name: _Optional[str] = ..., config: _Optional[_Union[RunConfig, _Mapping]] = ..., tags: _Optional[_Mapping[str, str]] = ..., source: _Optional[str] = ..., creation_key: _Optional[str] = ..., writer: _Optional[str] = ..., replays: _Optional[bool] = ...) -> None: ...

class OpenRunResponse(_message.Message):
    __slots__ = ("run", "next_index")
    RUN_FIELD_NUMBER: _ClassVar[int]
    NEXT_INDEX_FIELD_NUMBER: _ClassVar[int]
    run: RunInfo
    next_index: int
    def __init__(self, run: _Optional[_Union[RunInfo, _Mapping]] = ..., next_index: _Optional[int] = ...) -> None: ...

class KeepRunRequest(_message.Message):
    __slots__ = ("name", "run_id", "writer", "release")
    NAME_FIELD_NUMBER: _ClassVar[int]
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    WRITER_FIELD_NUMBER: _ClassVar[int]
    RELEASE_FIELD_NUMBER: _ClassVar[int]
    name: str
    run_id: str
    writer: str
    release: bool
    def __init__(self, name: _Optional[str] = ..., run_id: _Optional[str] = ..., writer: _Optional[str] = ..., release: _Optional[bool] = ...) -> None: ...

class KeepRunResponse(_message.Message):
    __slots__ = ("run",)
    RUN_FIELD_NUMBER: _ClassVar[int]
    run: RunInfo
    def __init__(self, run: _Optional[_Union[RunInfo, _Mapping]] = ...) -> None: ...

class PushEventsRequest(_message.Message):
    __slots__ = ("name", "first_index", "events", "run_id", "groups", "source", "writer")
    NAME_FIELD_NUMBER: _ClassVar[int]
    FIRST_INDEX_FIELD_NUMBER: _ClassVar[int]
    EVENTS_FIELD_NUMBER: _ClassVar[int]
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    GROUPS_FIELD_NUMBER: _ClassVar[int]
    SOURCE_FIELD_NUMBER: _ClassVar[int]
    WRITER_FIELD_NUMBER: _ClassVar[int]
    name: str
    first_index: int
    events: EventBatch
    run_id: str
    groups: GroupBatch
    source: str
    writer: str
    def __init__(self, name: _Optional[str] = ..., first_index: _Optional[int] = ..., events: _Optional[_Union[EventBatch, _Mapping]] = ..., run_id: _Optional[str] = ..., groups: _Optional[_Union[GroupBatch, _Mapping]] = ..., source: _Optional[str] = ..., writer: _Optional[str] = ...) -> None: ...

class PushEventsResponse(_message.Message):
    __slots__ = ("status",)
    STATUS_FIELD_NUMBER: _ClassVar[int]
    status: Status
    def __init__(self, status: _Optional[_Union[Status, _Mapping]] = ...) -> None: ...

class StreamEventsRequest(_message.Message):
    __slots__ = ("push",)
    PUSH_FIELD_NUMBER: _ClassVar[int]
    push: PushEventsRequest
    def __init__(self, push: _Optional[_Union[PushEventsRequest, _Mapping]] = ...) -> None: ...

class StreamEventsResponse(_message.Message):
    __slots__ = ("status",)
    STATUS_FIELD_NUMBER: _ClassVar[int]
    status: Status
    def __init__(self, status: _Optional[_Union[Status, _Mapping]] = ...) -> None: ...

class GetRunRequest(_message.Message):
    __slots__ = ("name", "detail")
    NAME_FIELD_NUMBER: _ClassVar[int]
    DETAIL_FIELD_NUMBER: _ClassVar[int]
    name: str
    detail: bool
    def __init__(self, name: _Optional[str] = ..., detail: _Optional[bool] = ...) -> None: ...

class GetRunResponse(_message.Message):
    __slots__ = ("run",)
    RUN_FIELD_NUMBER: _ClassVar[int]
    run: RunInfo
    def __init__(self, run: _Optional[_Union[RunInfo, _Mapping]] = ...) -> None: ...

class ListRunsRequest(_message.Message):
    __slots__ = ("page_size", "page_token")
    PAGE_SIZE_FIELD_NUMBER: _ClassVar[int]
    PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    page_size: int
    page_token: str
    def __init__(self, page_size: _Optional[int] = ..., page_token: _Optional[str] = ...) -> None: ...

class ListRunsResponse(_message.Message):
    __slots__ = ("runs", "next_page_token")
    RUNS_FIELD_NUMBER: _ClassVar[int]
    NEXT_PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    runs: _containers.RepeatedCompositeFieldContainer[RunInfo]
    next_page_token: str
    def __init__(self, runs: _Optional[_Iterable[_Union[RunInfo, _Mapping]]] = ..., next_page_token: _Optional[str] = ...) -> None: ...

class WatchRunRequest(_message.Message):
    __slots__ = ("name",)
    NAME_FIELD_NUMBER: _ClassVar[int]
    name: str
    def __init__(self, name: _Optional[str] = ...) -> None: ...

class WatchRunResponse(_message.Message):
    __slots__ = ("run",)
    RUN_FIELD_NUMBER: _ClassVar[int]
    run: RunInfo
    def __init__(self, run: _Optional[_Union[RunInfo, _Mapping]] = ...) -> None: ...

class ListEventsRequest(_message.Message):
    __slots__ = ("name", "first_index", "page_size")
    NAME_FIELD_NUMBER: _ClassVar[int]
    FIRST_INDEX_FIELD_NUMBER: _ClassVar[int]
    PAGE_SIZE_FIELD_NUMBER: _ClassVar[int]
    name: str
    first_index: int
    page_size: int
    def __init__(self, name: _Optional[str] = ..., first_index: _Optional[int] = ..., page_size: _Optional[int] = ...) -> None: ...

class ListEventsResponse(_message.Message):
    __slots__ = ("events", "next_index", "groups", "run_id")
    EVENTS_FIELD_NUMBER: _ClassVar[int]
    NEXT_INDEX_FIELD_NUMBER: _ClassVar[int]
    GROUPS_FIELD_NUMBER: _ClassVar[int]
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    events: EventBatch
    next_index: int
    groups: GroupBatch
    run_id: str
    def __init__(self, events: _Optional[_Union[EventBatch, _Mapping]] = ..., next_index: _Optional[int] = ..., groups: _Optional[_Union[GroupBatch, _Mapping]] = ..., run_id: _Optional[str] = ...) -> None: ...

class ListCheckpointsRequest(_message.Message):
    __slots__ = ("name", "first_index", "page_size")
    NAME_FIELD_NUMBER: _ClassVar[int]
    FIRST_INDEX_FIELD_NUMBER: _ClassVar[int]
    PAGE_SIZE_FIELD_NUMBER: _ClassVar[int]
    name: str
    first_index: int
    page_size: int
    def __init__(self, name: _Optional[str] = ..., first_index: _Optional[int] = ..., page_size: _Optional[int] = ...) -> None: ...

class ListCheckpointsResponse(_message.Message):
    __slots__ = ("checkpoints", "next_index", "run_id")
    CHECKPOINTS_FIELD_NUMBER: _ClassVar[int]
    NEXT_INDEX_FIELD_NUMBER: _ClassVar[int]
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    checkpoints: _containers.RepeatedCompositeFieldContainer[Checkpoint]
    next_index: int
    run_id: str
    def __init__(self, checkpoints: _Optional[_Iterable[_Union[Checkpoint, _Mapping]]] = ..., next_index: _Optional[int] = ..., run_id: _Optional[str] = ...) -> None: ...

class CancelRunRequest(_message.Message):
    __slots__ = ("name",)
    NAME_FIELD_NUMBER: _ClassVar[int]
    name: str
    def __init__(self, name: _Optional[str] = ...) -> None: ...

class CancelRunResponse(_message.Message):
    __slots__ = ("run",)
    RUN_FIELD_NUMBER: _ClassVar[int]
    run: RunInfo
    def __init__(self, run: _Optional[_Union[RunInfo, _Mapping]] = ...) -> None: ...

class DeleteRunRequest(_message.Message):
    __slots__ = ("name",)
    NAME_FIELD_NUMBER: _ClassVar[int]
    name: str
    def __init__(self, name: _Optional[str] = ...) -> None: ...

class DeleteRunResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class GetFeaturesRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class GetFeaturesResponse(_message.Message):
    __slots__ = ("features",)
    FEATURES_FIELD_NUMBER: _ClassVar[int]
    features: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, features: _Optional[_Iterable[str]] = ...) -> None: ...
