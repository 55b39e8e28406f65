"""Options that several commands share, declared once."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from monitor_service.client.monitor import MonitorClient
from monitor_service.records.dialect import Dialect
from monitor_service.report.terminal import say
from monitor_service.wire.transport import DEFAULT_ADDRESS

Command = Callable[..., None]


def option_panel(title: str, *, show_default: bool = False) -> Callable[..., Any]:
    """Makes the options of one panel of `--help`, each from its help text and then what `typer.Option` takes."""

    def option(text: str, *names: str, **extra: Any) -> Any:
        return typer.Option(*names, help=text, rich_help_panel=title, show_default=show_default, **extra)

    return option


def with_groups(**groups: Callable[..., Any]) -> Callable[[Command], Command]:
    """Replace some of a command's parameters by the options of the functions that make their values.

    With `@with_groups(rule=rule_settings)`, the command has every option of `rule_settings`, and its parameter `rule`
    gets what that returns. An option that two groups declare appears once, as the first that shows it has it, and
    goes to both. The help lists them in the order of the command's parameters.
    """

    def decorate(command: Command) -> Command:
        own = {name: p for name, p in inspect.signature(command).parameters.items() if name not in groups}
        members = {name: _options_of(group) for name, group in groups.items()}
        declared = [*(each for parameters in members.values() for each in parameters.values()), *own.values()]
        shown = {each.name: each for each in reversed(declared) if not _is_hidden(each)}
        every: dict[str, inspect.Parameter] = {}
        for place, parameter in inspect.signature(command).parameters.items():
            for name, option in members.get(place, {place: parameter}).items():
                if name not in every and (name not in shown or not _is_hidden(option)):
                    every[name] = shown.get(name, option)

        @wraps(command)
        def call(**options: Any) -> None:
            built = {name: group(**{key: options[key] for key in members[name]}) for name, group in groups.items()}
            command(**{name: options[name] for name in own}, **built)

        flat = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in every.values()]
        call.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
        call.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
        return call

    return decorate


def _options_of(group: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(group).parameters
    return {name: parameters[name] for name in getattr(group, "help_order", parameters)}


def _is_hidden(parameter: inspect.Parameter) -> bool:
    return any(getattr(note, "hidden", False) for note in getattr(parameter.annotation, "__metadata__", ()))


Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Detail = Annotated[bool, typer.Option("--detail", help="Add the histogram of omega and the counts per label.")]
Monitor = Annotated[
    str, typer.Option(envvar="GIBBS_MONITOR_ADDRESS", metavar="HOST:PORT", help="The monitor's address.")
]
RecordPath = Annotated[
    Path,
    typer.Argument(
        help="A table in text, or a file of NumPy, Arrow, HDF5, MATLAB or Excel; - is stdin.", show_default=False
    ),
]
RunName = Annotated[str, typer.Argument(metavar="NAME", help="The run's name.", show_default=False)]
IfExistsFlag = Annotated[
    str, typer.Option("--if-exists", help="If the name is taken: resume that run, fail, or start a new one.")
]
_file_option = option_panel("File")


def dialect_options(
    columns: Annotated[
        str | None, _file_option("Each column in order, such as -,omega,step; or by name, such as omega=w,step=t.")
    ] = None,
    delimiter: Annotated[str | None, _file_option("One character, or comma, semicolon, tab or space.")] = None,
    decimal: Annotated[str | None, _file_option("The decimal mark: . or ,")] = None,
    skip_rows: Annotated[int, _file_option("Lines at the top to pass over.", min=0)] = 0,
    select: Annotated[
        str | None, _file_option("The sheet, group, data set or variable to read, of several.", metavar="NAME")
    ] = None,
) -> Dialect:
    return Dialect(**locals(), note=lambda text: say(f"note: {text}"))


def monitor_client(monitor: Monitor = DEFAULT_ADDRESS) -> MonitorClient:
    # Someone is waiting at a terminal: long enough to ride out a restart's first moments, and no more.
    return MonitorClient(monitor, patience=1.5)
