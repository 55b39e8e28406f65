"""Gives any `Sampler` a command."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from monitor_service import InvalidInputError
from monitor_service.cli import (
    CHAIN_SETTINGS,
    RuleSettings,
    option_panel,
    print_json,
    print_rows,
    rule_options,
    with_groups,
)
from sampler_adapters.cli.model import model_options
from sampler_adapters.cli.protocol import SHARED, build, protocol_options
from sampler_adapters.cli.session import Session
from sampler_adapters.physics import Hamiltonian
from sampler_adapters.planning import plan
from sampler_adapters.running import announce_floor, run_sampler
from sampler_adapters.sampler import Fact, Sampler

_run_option = option_panel("What to test")
StartFlag = Annotated[
    str | None,
    _run_option("The one starting state: hot, cold, haar, ground, top, gibbs, bits such as 011, or a file."),
]
# A sampler says these of itself.
_KNOWN = (*SHARED, "center", "labels", "no_exchange_variance", "rate_table")


def sampler_command(kind: type[Sampler]) -> Callable[..., None]:
    """Make a command that runs a sampler until the monitor says stop.

    Args:
        kind: The sampler's class. Each of its parameters after the Hamiltonian becomes a flag, whose help is its entry
            under `Args:` in the docstring.

    Returns:
        A function for `typer.run`, or for the `command` of an app.
    """
    has_chain = kind.chain is not Sampler.chain
    has_circuits = kind.sizes is not Sampler.sizes

    @with_groups(
        hamiltonian=model_options,
        options=protocol_options(kind),
        settings=rule_options(hidden=_KNOWN if has_chain else (*_KNOWN, *CHAIN_SETTINGS)),
        session=Session,
    )
    def command(
        hamiltonian: Hamiltonian,
        settings: RuleSettings,
        options: dict[str, Any],
        session: Session,
        start: StartFlag = None,
        seed: Annotated[
            int | None, _run_option("Fixes the record. By default it is drawn, or is that of the run resumed.", min=0)
        ] = None,
        dry_run: Annotated[
            bool,
            typer.Option(
                "--dry-run",
                help="Show the floor and the circuit's size, and run nothing.",
                rich_help_panel="Backend",
                hidden=not has_circuits,
            ),
        ] = False,
        shots_per_schedule: Annotated[int | None, typer.Option(hidden=True)] = None,
    ) -> None:
        if shots_per_schedule not in (None, 1) and "shots_per_schedule" not in options:
            raise InvalidInputError(f"--shots-per-schedule is for one-ancilla and bath; {kind.name} has no schedule")
        sampler, settings = build(kind, hamiltonian, options, settings)
        arguments = session.begin()
        sampler.check_size(dry_run=dry_run)
        config, first, starts = plan(sampler, None, start, **settings)
        if dry_run:
            sampler.check(config, dry_run=True)
            announce_floor(sampler, config)
            shown = starts[0] if starts else first
            circuits, sizes = (
                [size._asdict() for size in sampler.sizes(config, shown)],
                sampler.size_facts(config, shown),
            )
            if session.as_json:
                floor = sampler.floor and sampler.floor._asdict()
                print_json({"floor": floor, "circuits": circuits} | {fact.key: fact.value for fact in sizes})
            else:
                print_rows((fact.heading, fact.phrase) for fact in sizes)
            return
        result = run_sampler(sampler, seed=seed, start=first, **arguments, **settings)
        point = result.status.checkpoint
        step = result.status.sufficient_depth or (point.step if point else None)
        facts = [Fact("seed", result.seed, "", ""), *sampler.facts(config, step)]
        session.report(result, f"{sampler.describe(first)}, seed {result.seed}", facts)

    command.__name__ = kind.name.replace("-", "_")
    command.__doc__ = inspect.cleandoc(kind.__doc__ or "").partition("\n\n")[0]
    return command
