"""The options that set a rule and that reach a monitor."""

from pathlib import Path
from typing import Annotated, Any

import typer

from monitor_service.cli.groups import option_panel
from monitor_service.cli.stderr import say
from monitor_service.client.monitor import MonitorClient
from monitor_service.records.config_file import read_config
from monitor_service.records.dialect import Dialect
from monitor_service.rule.config import RunConfig
from monitor_service.wire.channel import DEFAULT_ADDRESS

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Detail = Annotated[bool, typer.Option("--detail", help="Add the histogram of omega and the counts per label.")]
ConfigFile = Annotated[
    Path | None,
    typer.Option("--config", metavar="FILE", help="Saved settings. Flags come first.", rich_help_panel="Rule"),
]
Monitor = Annotated[
    str, typer.Option(envvar="GIBBS_MONITOR_ADDRESS", metavar="HOST:PORT", help="The monitor's address.")
]
RecordPath = Annotated[
    Path,
    typer.Argument(help="A table in text, JSON Lines, .npy or .npz, perhaps gzipped; - is stdin.", show_default=False),
]
RunName = Annotated[str, typer.Argument(metavar="NAME", help="The run's name.", show_default=False)]
IfExistsFlag = Annotated[
    str, typer.Option("--if-exists", help="If the name is taken: resume that run, fail, or start a new one.")
]
#: The fields of `RunConfig` that the user gave.
RuleSettings = dict[str, Any]

# A flag, and the settings in a file that it takes the place of.
_REPLACES = {
    "center": ("beta", "sigma_e", "envelope_width", "rate", "rate_width"),
    "sigma_e": ("center", "envelope_width"),
    "envelope_width": ("center", "sigma_e"),
    "rate": ("rate_width", "no_exchange_variance"),
}
_SWITCHES: dict[str, RuleSettings] = {
    "ensemble": {"kind": "ensemble"},
    "stop_off_target": {"stop_off_target": True},
    "no_guards": {"guards": False},
}
_rule_option = option_panel("Rule")
_file_option = option_panel("File")


def _rule(field: str, text: str, *names: str, **extra: Any) -> Any:
    default = RunConfig.model_fields[field].default
    if default not in (None, ()):
        text += f" Default: {default}."
    return _rule_option(text, *names, **extra)


def file_settings(path: Path | None) -> RuleSettings:
    return {} if path is None else read_config(path).model_dump(exclude_unset=True, exclude_none=True)


def rule_settings(
    config: ConfigFile = None,
    beta: Annotated[float | None, _rule("beta", "The inverse temperature.")] = None,
    sigma_e: Annotated[float | None, _rule("sigma_e", "The frequency resolution; 0 is the Davies limit.")] = None,
    envelope_width: Annotated[
        float | None, _rule("envelope_width", "The one-ancilla σ, in place of --sigma-e.")
    ] = None,
    center: Annotated[float | None, _rule("center", "C itself, in place of --beta and --sigma-e.")] = None,
    rule: Annotated[str | None, _rule("rule", "ellipsoid, box or volume.")] = None,
    tolerance: Annotated[float | None, _rule("tolerance", "P: stop once the outer radius is within it.")] = None,
    box_tolerances: Annotated[
        tuple[float, float] | None, _rule("box_tolerances", "For the box rule.", metavar="P1 P3")
    ] = None,
    alpha: Annotated[float | None, _rule("alpha", "One minus the confidence level.")] = None,
    calibrated_covariance: Annotated[
        tuple[float, float, float] | None,
        _rule("calibrated_covariance", "A fixed Λ in place of the online one.", metavar="Λ11 Λ12 Λ22"),
    ] = None,
    burn_in: Annotated[int | None, _rule("burn_in", "Events to leave out at the start.")] = None,
    discard_fraction: Annotated[
        float | None, _rule("discard_fraction", "The early share left out of the mean.")
    ] = None,
    scale_discard_fraction: Annotated[
        float | None, _rule("scale_discard_fraction", "The early share left out of Λ.")
    ] = None,
    check_every: Annotated[int | None, _rule("check_every", "The fewest events between checkpoints.")] = None,
    check_growth: Annotated[
        float | None, _rule("check_growth", "Their spacing as a share of the record; 0 keeps it fixed.")
    ] = None,
    check_every_steps: Annotated[
        int | None, _rule("check_every_steps", "Check only at the ends of blocks of this many steps.")
    ] = None,
    max_events: Annotated[int | None, _rule("max_events", "Give up after this many events.")] = None,
    max_steps: Annotated[int | None, _rule("max_steps", "Give up after this many sampler steps.")] = None,
    max_shots: Annotated[int | None, _rule("max_shots", "Give up an ensemble after this many shots.")] = None,
    max_depth: Annotated[int | None, _rule("max_depth", "Never advise an ensemble to go deeper than this.")] = None,
    ensemble: Annotated[
        bool, _rule_option("Many short, independent shots, in place of one chain.", "--ensemble")
    ] = False,
    base_depth: Annotated[
        int | None, _rule("base_depth", "An ensemble's first depth, in steps.", "--depth", metavar="STEPS")
    ] = None,
    time_uniform: Annotated[
        bool | None,
        _rule_option(
            "Regions that hold at all checkpoints at once; an ensemble's default.", "--time-uniform/--pointwise"
        ),
    ] = None,
    time_uniform_events: Annotated[
        int | None, _rule("time_uniform_events", "Where they are tightest. Default: 20 / tolerance².")
    ] = None,
    consecutive_passes: Annotated[
        int | None, _rule("consecutive_passes", "Checkpoints in a row that must pass.")
    ] = None,
    stop_off_target: Annotated[bool, _rule_option("End a run that settles off target.", "--stop-off-target")] = False,
    rate: Annotated[str | None, _rule("rate", "The sampler's rate: metropolis, gaussian or custom.")] = None,
    rate_width: Annotated[float | None, _rule("rate_width", "The Gaussian rate's σ_γ.")] = None,
    no_exchange_variance: Annotated[
        float | None, _rule("no_exchange_variance", "The variance of omega if no energy were exchanged.")
    ] = None,
    labels: Annotated[str | None, _rule("labels", "The names of the labels 0, 1, ...", metavar="NAME,...")] = None,
    no_guards: Annotated[bool, _rule_option("The literal rule: warnings hold no stop back.", "--no-guards")] = False,
) -> RuleSettings:
    settings = {name: value for name, value in locals().items() if value is not None and name != "config"}
    for switch, setting in _SWITCHES.items():
        if settings.pop(switch):
            settings |= setting
    if labels is not None:
        settings["labels"] = tuple(name.strip() for name in labels.split(","))
    if box_tolerances is not None:
        settings.setdefault("rule", "box")
    if calibrated_covariance is not None:
        first, cross, second = calibrated_covariance
        settings["calibrated_covariance"] = ((first, cross), (cross, second))
    saved = file_settings(config)
    for given, replaced in _REPLACES.items():
        if given in settings:
            saved = {name: value for name, value in saved.items() if name not in replaced}
    return saved | settings


def dialect_options(
    columns: Annotated[
        str | None, _file_option("Each column in order, such as -,omega,step; or by name, such as omega=w,step=t.")
    ] = None,
    delimiter: Annotated[str | None, _file_option("One character, or comma, semicolon, tab or space.")] = None,
    decimal: Annotated[str | None, _file_option("The decimal mark: . or ,")] = None,
    skip_rows: Annotated[int, _file_option("Lines at the top to pass over.", min=0)] = 0,
) -> Dialect:
    return Dialect(**locals(), note=lambda text: say(f"note: {text}"))


def monitor_client(monitor: Monitor = DEFAULT_ADDRESS) -> MonitorClient:
    # Someone is waiting at a terminal: long enough to ride out a restart's first moments, and no more.
    return MonitorClient(monitor, patience=1.5)
