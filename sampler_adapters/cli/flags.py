"""The flags that name a system, a protocol's parameters, and a sampler for an exact study."""

import inspect
import logging
import re
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple, get_args

import typer

from monitor_service import InvalidInputError, merge_settings
from monitor_service.cli import ConfigFile, RuleSettings, file_settings, option_panel
from sampler_adapters.physics import Hamiltonian, Start
from sampler_adapters.physics.operators.models import named_model
from sampler_adapters.physics.parsers.files import read_hamiltonian, with_couplings
from sampler_adapters.physics.parsers.labelled import order_log
from sampler_adapters.sampler import Sampler
from sampler_adapters.samplers.bath import Bath
from sampler_adapters.samplers.paper_circuits import OneAncillaSampler
from sampler_adapters.samplers.simulator import Simulator

_model_option = option_panel("Model")


def model_options(
    model: Annotated[
        str | None,
        _model_option("The paper's ising, the default, or fully-connected; or mixed-field or xxz, on a lattice."),
    ] = None,
    qubits: Annotated[int | None, _model_option("The number of qubits. Default: 3.")] = None,
    coupling: Annotated[float | None, _model_option("J, the strength of each bond. Default: 1.")] = None,
    field: Annotated[
        float | None, _model_option("h, the transverse field. Default: 0.5, or 1 for mixed-field.")
    ] = None,
    lattice: Annotated[
        str | None,
        _model_option("chain, ring, square or torus, or the graph of a device such as fake_fez. Default: ring."),
    ] = None,
    longitudinal_field: Annotated[
        float | None, _model_option("g, the field along Z. Default: 0.5, or 0 for xxz.")
    ] = None,
    anisotropy: Annotated[float | None, _model_option("Δ, for xxz. Default: 0.5.")] = None,
    hamiltonian: Annotated[
        Path | None, _model_option("In place of a model: a file of Pauli terms, or a matrix.", metavar="FILE")
    ] = None,
    select: Annotated[
        str | None, _model_option("The variable or data set to read, if that file has several.", metavar="NAME")
    ] = None,
    couplings: Annotated[
        str | None,
        _model_option(
            "A file of couplings, or 'uniform' for all Pauli strings. Default: each X and Z.", metavar="FILE"
        ),
    ] = None,
) -> Hamiltonian:
    given = {"name": model, "qubits": qubits, "coupling": coupling, "field": field}
    given |= {"lattice": lattice, "longitudinal_field": longitudinal_field, "anisotropy": anisotropy}
    chosen = {name: value for name, value in given.items() if value is not None}
    if hamiltonian is not None and chosen:
        raise InvalidInputError("--hamiltonian takes the place of --model, --qubits, --coupling and the other numbers")
    if hamiltonian is None and select is not None:
        raise InvalidInputError("--select picks from the file of --hamiltonian", field="select")
    order_log.setLevel(logging.INFO)
    found = _built_in(chosen) if hamiltonian is None else read_hamiltonian(hamiltonian, select)
    if couplings is None:
        return found
    return found.with_couplings(None if couplings == "uniform" else with_couplings(found.matrix, couplings))


def _built_in(options: dict[str, Any]) -> Hamiltonian:
    if not options.get("lattice", "").startswith(("fake_", "ibm_")):
        return named_model(**options)
    from sampler_adapters.qiskit.backends import find_backend
    from sampler_adapters.qiskit.layout import device_model

    model, device = partial(named_model, options.pop("name", "ising")), find_backend(options.pop("lattice"))
    return device_model(model, device, options.pop("qubits", 3), **options)


#: Parameters of a sampler that are fields of `RunConfig` too, so that a configuration file can give them.
SHARED = ("beta", "sigma_e", "envelope_width", "rate", "rate_width")
_DEVICE = ("backend", "instance", "avoid", "layout", "decoupling", "rep_delay", "job_tags", "max_job_seconds")
_BACKEND = (*_DEVICE, "shots_per_schedule", "misread", "bond_dimension", "energy_every_round")
_DEFAULT_BETA = 1.0


def protocol_options(*kinds: type[Sampler], leave_out: Collection[str] = ()) -> Callable[..., dict[str, Any]]:
    """Makes a group of options for `with_groups`, whose value is the arguments that were given."""
    parameters: dict[str, inspect.Parameter] = {}
    helps: dict[str, dict[str, str]] = {}
    for kind in kinds:
        for name, parameter in _parameters(kind).items():
            if name not in leave_out:
                parameters.setdefault(name, parameter)
                helps.setdefault(name, {})[kind.name] = _help(kind, name) + _default_help(parameter)
    flags = [_option(parameter, _joint_help(helps[name])) for name, parameter in parameters.items()]

    def given(**options: Any) -> dict[str, Any]:
        return {name: value for name, value in options.items() if value is not None}

    given.__signature__ = inspect.Signature(flags)  # type: ignore[attr-defined]
    return given


def build(
    kind: type[Sampler], hamiltonian: Hamiltonian, options: dict[str, Any], settings: RuleSettings
) -> tuple[Sampler, RuleSettings]:
    """The sampler, and the settings that it has not taken for itself."""
    arguments, settings = sampler_arguments(kind, options, settings)
    check_given(kind, arguments)
    return kind(hamiltonian, **arguments), settings


def check_given(kind: type[Sampler], given: Collection[str]) -> None:
    """Refuse to go on without a parameter that has no default."""
    missing = [name for name, each in _parameters(kind).items() if _is_required(each) and name not in given]
    if missing:
        flags = ", ".join(f"--{name.replace('_', '-')}" for name in missing)
        raise InvalidInputError(f"{kind.name} needs {flags}", field=missing[0])


def _is_required(parameter: inspect.Parameter) -> bool:
    is_named = parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
    return is_named and parameter.default is parameter.empty and parameter.name != "beta"


def sampler_arguments(
    kind: type[Sampler], options: dict[str, Any], settings: RuleSettings
) -> tuple[dict[str, Any], RuleSettings]:
    """The sampler's arguments after the Hamiltonian, and the settings that are left for its run."""
    taken, settings = _parameters(kind), dict(settings)
    if unknown := [name for name in options if name not in taken]:
        raise InvalidInputError(f"--{unknown[0].replace('_', '-')} does not apply to {kind.name}", field=unknown[0])
    if "envelope_width" in settings and "envelope_width" not in taken and "sigma_e" in taken:
        settings.setdefault("sigma_e", 0.5 / settings.pop("envelope_width"))
    if "sigma_e" in settings and "sigma_e" not in taken and "envelope_width" in taken and settings["sigma_e"]:
        settings.setdefault("envelope_width", 0.5 / settings.pop("sigma_e"))
    shared = {name: settings.pop(name) for name in SHARED if name in taken and name in settings}
    return {"beta": _DEFAULT_BETA} | shared | options, settings


def _parameters(kind: type[Sampler]) -> dict[str, inspect.Parameter]:
    """The sampler's parameters after the Hamiltonian."""
    _, *others = inspect.signature(kind, eval_str=True).parameters.values()
    return {parameter.name: parameter for parameter in others}


def _help(kind: type[Sampler], name: str) -> str:
    """A parameter's entry under `Args:`, in the class's docstring or a parent's, less what is said of Python alone."""
    for each in kind.__mro__:
        if found := re.search(rf"^    {name}: (.*(?:\n        .*)*)", inspect.cleandoc(each.__doc__ or ""), re.M):
            return " ".join(found[1].split()).partition(" In Python")[0]
    return ""


def _default_help(parameter: inspect.Parameter) -> str:
    default = _DEFAULT_BETA if parameter.name == "beta" else parameter.default
    if default is False or default in (None, parameter.empty):
        return " Required." * _is_required(parameter)
    return f" Default: {default:g}." if isinstance(default, float) else f" Default: {default}."


def _joint_help(by_protocol: dict[str, str]) -> str:
    """Protocols that share a flag may differ in its meaning or its default."""
    if len(texts := set(by_protocol.values())) == 1:
        return texts.pop()
    return " ".join(f"For {name}: {text}" for name, text in by_protocol.items())


def _option(parameter: inspect.Parameter, text: str) -> inspect.Parameter:
    """A parameter as a flag. The default stays with the class, so that a flag that is not given can be told."""
    types = get_args(parameter.annotation) or (parameter.annotation,)
    value_type = next((each for each in types if each in (bool, int, float, str)), str)
    panel = "Model" if parameter.name == "beta" else "Backend" if parameter.name in _BACKEND else "Protocol"
    # Unnamed, a switch would get a negative twin, and some releases of typer would put --NT in lower case.
    names = [f"--{parameter.name.replace('_', '-')}"] * (value_type is bool or not parameter.name.islower())
    option = typer.Option(*names, help=text, rich_help_panel=panel, show_default=False)
    annotation: Any = Annotated[value_type | None, option]
    return inspect.Parameter(parameter.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


_PROTOCOLS: dict[str, type[Sampler]] = {kind.name: kind for kind in (Simulator, OneAncillaSampler, Bath)}
_RUNNING = ("scheme", "register_qubits", *_BACKEND)
_protocol_option = option_panel("Protocol")

any_protocol = protocol_options(*_PROTOCOLS.values(), leave_out=_RUNNING)
paper_protocols = protocol_options(Simulator, OneAncillaSampler, leave_out=_RUNNING)
simulator_only = protocol_options(Simulator, leave_out=(*_RUNNING, "delta"))


class Study(NamedTuple):
    protocol: Annotated[str, _protocol_option("simulate, the default; one-ancilla; or, for relax, bath.")] = "simulate"
    start: Annotated[
        str,
        _protocol_option(
            "haar, the default; hot, cold, ground, top or gibbs; bits such as 011; or a file with a state."
        ),
    ] = "haar"
    config: ConfigFile = None

    def sampler(self, hamiltonian: Hamiltonian, options: dict[str, Any]) -> tuple[Sampler, Start]:
        if self.protocol not in _PROTOCOLS:
            raise InvalidInputError(f"protocol is {self.protocol!r}; it must be {' or '.join(_PROTOCOLS)}")
        settings = merge_settings(
            file_settings(self.config), {name: options[name] for name in SHARED if name in options}
        )
        sampler, _ = build(_PROTOCOLS[self.protocol], hamiltonian, options, settings)
        return sampler, sampler.start(self.start)
