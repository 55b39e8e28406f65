"""The options that set a rule and that reach a monitor."""

from typing import Annotated, Any

import typer

from monitor_service.client.monitor import MonitorClient
from monitor_service.rule.config import RunConfig
from monitor_service.wire.channel import DEFAULT_ADDRESS

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
RunName = Annotated[str, typer.Argument(metavar="NAME", help="The run's name.", show_default=False)]
#: The fields of `RunConfig` that the user gave.
RuleSettings = dict[str, Any]


def _rule(field: str, text: str, **extra: Any) -> Any:
    default = RunConfig.model_fields[field].default
    if default is not None:
        text += f" Default: {default}."
    return typer.Option(help=text, show_default=False, rich_help_panel="Rule", **extra)


def rule_settings(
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
    no_guards: Annotated[
        bool, typer.Option("--no-guards", help="The literal rule: warnings hold no stop back.", rich_help_panel="Rule")
    ] = False,
) -> RuleSettings:
    settings = {name: value for name, value in locals().items() if value is not None and value is not False}
    if settings.pop("no_guards", False):
        settings["guards"] = False
    if box_tolerances is not None:
        settings.setdefault("rule", "box")
    if calibrated_covariance is not None:
        first, cross, second = calibrated_covariance
        settings["calibrated_covariance"] = ((first, cross), (cross, second))
    return settings


def monitor_client(
    monitor: Annotated[
        str, typer.Option(envvar="GIBBS_MONITOR_ADDRESS", metavar="HOST:PORT", help="The monitor to ask.")
    ] = DEFAULT_ADDRESS,
) -> MonitorClient:
    # Someone is waiting at a terminal: long enough to ride out a restart's first moments, and no more.
    return MonitorClient(monitor, patience=1.5)
