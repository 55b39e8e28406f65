"""Options that several commands share, declared once."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

import typer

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
