"""The options of a protocol, which are read from its class: its parameters, with their help from its docstring."""

import inspect
import re
from collections.abc import Callable, Collection
from typing import Annotated, Any, get_args

import typer

from monitor_service import InvalidInputError
from monitor_service.cli import RuleSettings
from sampler_adapters.physics import Hamiltonian
from sampler_adapters.sampler import Sampler

#: Parameters of a sampler that are fields of `RunConfig` too, so that a configuration file can give them.
SHARED = ("beta", "sigma_e", "envelope_width", "rate", "rate_width")
_BACKEND = ("backend", "instance", "shots_per_schedule", "misread", "bond_dimension")
_DEFAULT_BETA = 1.0


def protocol_options(*kinds: type[Sampler], leave_out: Collection[str] = ()) -> Callable[..., dict[str, Any]]:
    """Makes a group of options for `with_groups`, whose value is the arguments that were given."""
    parameters: dict[str, inspect.Parameter] = {}
    for kind in kinds:
        for name, parameter in _parameters(kind).items():
            if name not in leave_out:
                parameters.setdefault(name, _option(parameter, _help(kind, name)))

    def given(**options: Any) -> dict[str, Any]:
        return {name: value for name, value in options.items() if value is not None}

    given.__signature__ = inspect.Signature(list(parameters.values()))  # type: ignore[attr-defined]
    return given


def build(
    kind: type[Sampler], hamiltonian: Hamiltonian, options: dict[str, Any], settings: RuleSettings
) -> tuple[Sampler, RuleSettings]:
    """The sampler, and the settings that it has not taken for itself."""
    taken, settings = _parameters(kind), dict(settings)
    if unknown := [name for name in options if name not in taken]:
        raise InvalidInputError(f"--{unknown[0].replace('_', '-')} does not apply to {kind.name}", field=unknown[0])
    if "envelope_width" in settings and "envelope_width" not in taken and "sigma_e" in taken:
        settings.setdefault("sigma_e", 0.5 / settings.pop("envelope_width"))
    if "sigma_e" in settings and "sigma_e" not in taken and "envelope_width" in taken and settings["sigma_e"]:
        settings.setdefault("envelope_width", 0.5 / settings.pop("sigma_e"))
    shared = {name: settings.pop(name) for name in SHARED if name in taken and name in settings}
    return kind(hamiltonian, **{"beta": _DEFAULT_BETA} | shared | options), settings


def _parameters(kind: type[Sampler]) -> dict[str, inspect.Parameter]:
    """Those after the Hamiltonian."""
    _, *others = inspect.signature(kind, eval_str=True).parameters.values()
    return {parameter.name: parameter for parameter in others}


def _help(kind: type[Sampler], name: str) -> str:
    """Its entry under `Args:`, in the class's docstring or a parent's, less what is said of Python alone."""
    for each in kind.__mro__:
        if found := re.search(rf"^    {name}: (.*(?:\n        .*)*)", inspect.cleandoc(each.__doc__ or ""), re.M):
            return " ".join(found[1].split()).partition(" In Python")[0]
    return ""


def _option(parameter: inspect.Parameter, text: str) -> inspect.Parameter:
    """Its default stays with the class, so that a flag that is not given can be told from one that is."""
    types = get_args(parameter.annotation) or (parameter.annotation,)
    value_type = next((each for each in types if each in (bool, int, float, str)), str)
    default = _DEFAULT_BETA if parameter.name == "beta" else parameter.default
    if default is not False and default not in (None, parameter.empty):
        text += f" Default: {default:g}." if isinstance(default, float) else f" Default: {default}."
    panel = "Model" if parameter.name == "beta" else "Backend" if parameter.name in _BACKEND else "Protocol"
    names = [f"--{parameter.name.replace('_', '-')}"] * (value_type is bool)
    option = typer.Option(*names, help=text, rich_help_panel=panel, show_default=False)
    annotation: Any = Annotated[value_type | None, option]
    return inspect.Parameter(parameter.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
