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
    gets what that returns. An option that two groups declare appears once, as the first has it, and goes to both.
    """

    def decorate(command: Command) -> Command:
        own = {name: p for name, p in inspect.signature(command).parameters.items() if name not in groups}
        members = {name: inspect.signature(group).parameters for name, group in groups.items()}
        every = dict(own)
        for parameters in members.values():
            every |= {name: parameter for name, parameter in parameters.items() if name not in every}

        @wraps(command)
        def call(**options: Any) -> None:
            built = {name: group(**{key: options[key] for key in members[name]}) for name, group in groups.items()}
            command(**{name: options[name] for name in own}, **built)

        flat = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in every.values()]
        call.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
        call.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
        return call

    return decorate
