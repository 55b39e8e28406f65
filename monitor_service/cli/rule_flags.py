"""A flag for each field of `RunConfig`, with the field's own description as its help."""

import inspect
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from monitor_service.model.config import RunConfig, given_settings, merge_settings
from monitor_service.records.config_file import read_config, read_pairs

#: The fields of `RunConfig` that the user gave.
RuleSettings = dict[str, Any]

FIRST, BUDGET, SAMPLER, TUNING = "What to test", "Budget", "The sampler", "Fine tuning"
ConfigFile = Annotated[
    Path | None,
    typer.Option("--config", metavar="FILE", help="Saved settings. Flags override them.", rich_help_panel=FIRST),
]


class Flag(NamedTuple):
    """How a field is spelt on the command line.

    Attributes:
        kind: The type of the flag's value.
        names: By default, the field's name with dashes.
        parse: From the flag's value to the field's.
        lead: Comes before the field's description, for a switch that sets it to one value.
    """

    panel: str
    kind: Any
    names: str = ""
    metavar: str | None = None
    parse: Callable[[Any], Any] = lambda value: value
    lead: str = ""


def _symmetric(entries: tuple[float, float, float]) -> tuple[tuple[float, float], ...]:
    first, cross, second = entries
    return (first, cross), (cross, second)


def _names(text: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in text.split(","))


#: In the order of the help, with what a newcomer needs first.
FLAGS = {
    "goal": Flag(FIRST, str),
    "beta": Flag(FIRST, float),
    "sigma_e": Flag(FIRST, float),
    "starts": Flag(FIRST, str, metavar="NAME,..."),
    "temperature_tolerance": Flag(FIRST, float),
    "memory_tolerance": Flag(FIRST, float),
    "energy_tolerance": Flag(FIRST, float),
    "relaxation_precision": Flag(FIRST, float),
    "observable_precision": Flag(FIRST, str, metavar="NAME=HALF_WIDTH,..."),
    "tolerance": Flag(FIRST, float),
    "kind": Flag(FIRST, bool, "--ensemble", parse=lambda _: "ensemble", lead="Make it an ensemble."),
    "base_depth": Flag(FIRST, int, "--depth", "STEPS"),
    "max_events": Flag(BUDGET, int),
    "max_steps": Flag(BUDGET, int),
    "max_shots": Flag(BUDGET, int),
    "max_depth": Flag(BUDGET, int),
    "stop_off_target": Flag(BUDGET, bool, "--stop-off-target"),
    "rate": Flag(SAMPLER, str),
    "rate_width": Flag(SAMPLER, float),
    "rate_table": Flag(SAMPLER, Path, metavar="FILE", parse=read_pairs),
    "labels": Flag(SAMPLER, str, metavar="NAME,...", parse=_names),
    "envelope_width": Flag(SAMPLER, float),
    "center": Flag(SAMPLER, float),
    "no_exchange_variance": Flag(SAMPLER, float),
    "alpha": Flag(TUNING, float),
    "rule": Flag(TUNING, str),
    "box_tolerances": Flag(TUNING, tuple[float, float], metavar="P1 P3"),
    "calibrated_covariance": Flag(TUNING, tuple[float, float, float], metavar="Λ11 Λ12 Λ22", parse=_symmetric),
    "time_uniform": Flag(TUNING, bool, "--time-uniform/--pointwise"),
    "time_uniform_events": Flag(TUNING, int),
    "consecutive_passes": Flag(TUNING, int),
    "guards": Flag(TUNING, bool, "--no-guards", parse=lambda _: False, lead="Turn the guards off."),
    "burn_in": Flag(TUNING, int),
    "discard_fraction": Flag(TUNING, float),
    "scale_discard_fraction": Flag(TUNING, float),
    "check_every": Flag(TUNING, int),
    "check_growth": Flag(TUNING, float),
    "check_every_steps": Flag(TUNING, int),
}
# The names that the parameters of `rule_settings` were released with.
_PARAMETERS = {"kind": "ensemble", "guards": "no_guards"}
_RELEASED_ORDER = """
    config beta sigma_e envelope_width center rule tolerance box_tolerances alpha calibrated_covariance burn_in
    discard_fraction scale_discard_fraction check_every check_growth check_every_steps max_events max_steps max_shots
    max_depth ensemble base_depth time_uniform time_uniform_events consecutive_passes stop_off_target rate rate_width
    no_exchange_variance labels no_guards goal starts temperature_tolerance memory_tolerance rate_table
""".split()  # noqa: SIM905
#: The settings that only a chain has.
CHAIN_SETTINGS = (
    "rule",
    "box_tolerances",
    "burn_in",
    "discard_fraction",
    "scale_discard_fraction",
    "check_every_steps",
)


def flag_of(field: str) -> str:
    return FLAGS[field].names or f"--{field.replace('_', '-')}"


def file_settings(path: Path | None) -> RuleSettings:
    """The fields that a configuration file sets, or none for no file."""
    return given_settings(None if path is None else read_config(path), {})


def rule_options(*, hidden: Collection[str] = ()) -> Callable[..., RuleSettings]:
    """Makes a group of options for `with_groups`, whose value is the settings that the flags and `--config` give.

    Args:
        hidden: Fields that do not apply to the command. Its help leaves them out.
    """
    keyword = inspect.Parameter.POSITIONAL_OR_KEYWORD
    parameters = [_parameter(field, hidden=field in hidden) for field in FLAGS]
    parameters.append(inspect.Parameter("config", keyword, default=None, annotation=ConfigFile))
    help_order = [parameter.name for parameter in parameters]
    position = {name: at for at, name in enumerate(_RELEASED_ORDER)}
    signature = inspect.Signature(sorted(parameters, key=lambda each: position.get(each.name, len(position))))

    def rule_settings(*arguments: Any, **options: Any) -> RuleSettings:
        given = signature.bind(*arguments, **options).arguments
        settings = {}
        for field, flag in FLAGS.items():
            value = given.get(_PARAMETERS.get(field, field))
            if value is not None and (value is not False or "/" in flag.names):
                settings[field] = flag.parse(value)
        if "box_tolerances" in settings:
            settings.setdefault("rule", "box")
        return merge_settings(file_settings(given.get("config")), settings)

    rule_settings.__signature__ = signature  # type: ignore[attr-defined]
    rule_settings.help_order = help_order  # type: ignore[attr-defined]
    return rule_settings


def _parameter(field: str, *, hidden: bool) -> inspect.Parameter:
    flag, described = FLAGS[field], RunConfig.model_fields[field]
    is_switch = flag.kind is bool and "/" not in flag.names
    text = f"{flag.lead} {described.description}".strip()
    if flag.kind is not bool and described.default not in (None, ()):
        text += f" Default: {described.default}."
    option = typer.Option(
        flag_of(field), help=text, metavar=flag.metavar, rich_help_panel=flag.panel, show_default=False, hidden=hidden
    )
    return inspect.Parameter(
        _PARAMETERS.get(field, field),
        inspect.Parameter.POSITIONAL_OR_KEYWORD,
        default=False if is_switch else None,
        annotation=Annotated[flag.kind if is_switch else flag.kind | None, option],
    )


rule_settings = rule_options()
