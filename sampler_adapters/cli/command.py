"""The commands that feed a monitor: the flags and the report that they share, and a command for any `Sampler`."""

import inspect
import logging
import signal
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

from monitor_service import InvalidInputError
from monitor_service.cli import (
    CHAIN_SETTINGS,
    Json,
    RuleSettings,
    describe,
    finish,
    option_panel,
    print_json,
    print_report,
    print_rows,
    rule_options,
    say,
    status_json,
    with_groups,
)
from sampler_adapters.cli.flags import SHARED, build, model_options, protocol_options
from sampler_adapters.physics import Hamiltonian
from sampler_adapters.planning import SELF_DESCRIPTION, plan, warn_of_unmeasured
from sampler_adapters.running import announce_floor, run_sampler
from sampler_adapters.sampler import Fact, Sampler
from sampler_adapters.session import RunResult

_monitor_option = option_panel("Monitor")


@dataclass(frozen=True)
class Session:
    """The options for reaching a monitor."""

    monitor: Annotated[
        str | None,
        _monitor_option(
            "The monitor to feed. By default one is embedded.", metavar="HOST:PORT", envvar="GIBBS_MONITOR_ADDRESS"
        ),
    ] = None
    name: Annotated[
        str | None, _monitor_option("The run to create or resume. By default a name is made up.", "--run")
    ] = None
    if_exists: Annotated[
        str, _monitor_option("If the name is taken: resume that run, the default, fail, or start a new one.")
    ] = "resume"
    store: Annotated[Path | None, _monitor_option("A SQLite file in which the embedded monitor keeps the run.")] = None
    http: Annotated[
        str | None, _monitor_option("Where the embedded monitor serves its page and /metrics.", metavar="HOST:PORT")
    ] = None
    patience: Annotated[float, _monitor_option("Seconds to wait for a monitor that is away. By default, 60.")] = 60.0
    as_json: Json = False

    def begin(self) -> dict[str, Any]:
        """Make ready for a long run, and return the arguments that `run_sampler` and `attach` take alike."""
        logging.getLogger("sampler_adapters").setLevel(logging.INFO)
        # A batch scheduler ends a job with SIGTERM, which deserves the same report as Ctrl-C.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        return {name: value for name, value in vars(self).items() if name != "as_json"} | {"keep_record": False}

    def report(self, result: RunResult, sampler: str, facts: Iterable[Fact]) -> NoReturn:
        status, inherited = result.status, result.inherited_stop
        words = "the run had stopped before this command; --if-exists new starts afresh" if inherited else ""
        facts = [*facts, Fact("inherited_stop", inherited, "Inherited stop", words)]
        if self.as_json:
            print_json(status_json(status) | {"name": result.name} | {fact.key: fact.value for fact in facts})
        else:
            say("")
            rows = [(fact.heading, line) for fact in facts for line in fact.phrase.splitlines()]
            print_report([("Sampler", sampler), *describe(status, result.config), *rows], status, result.config)
        finish(status)


def job_facts(result: RunResult) -> list[Fact]:
    return [
        Fact("skipped", result.skipped, "Skipped", _lines(result.skipped)),
        Fact("cancelled", result.cancelled, "Cancelled", ", ".join(result.cancelled)),
    ]


def _lines(reasons: dict[str, str]) -> str:
    return "\n".join(" ".join(reason.splitlines()) for reason in reasons.values())


_run_option = option_panel("What to test")
StartFlag = Annotated[
    str | None,
    _run_option("The one starting state: hot, cold, haar, ground, top, gibbs, bits such as 011, or a file."),
]
ObservableFlag = Annotated[
    list[str] | None,
    _run_option(
        "Also measure this at the end of shots: a file, or a sum as in 'mz=0.5 Z0 + 0.5 Z1'. Repeat for more.",
        metavar="NAME=OPERATOR",
    ),
]
# A sampler says these of itself.
_KNOWN = (*SHARED, "center", "labels", "no_exchange_variance", "rate_table")


def run_options(kind: type[Sampler]) -> Callable[..., RuleSettings]:
    """Makes the group of the rule's options, less those that do not apply to this sampler."""
    has_chain = kind.chain is not Sampler.chain
    return rule_options(hidden=_KNOWN if has_chain else (*_KNOWN, *CHAIN_SETTINGS))


def with_observables(settings: RuleSettings, flags: list[str] | None) -> RuleSettings:
    """The settings with the operators of `--observable`, and without what a saved sampler said of itself."""
    operators = _named_operators(flags or [])
    warn_of_unmeasured(settings.get("observables") or (), operators)
    kept = {name: value for name, value in settings.items() if name not in SELF_DESCRIPTION}
    return kept | {"observables": operators}


def _named_operators(flags: Iterable[str]) -> dict[str, str]:
    operators = {}
    for flag in flags:
        name, _, operator = map(str.strip, flag.partition("="))
        if not (name and operator):
            raise InvalidInputError(f"--observable is {flag!r:.60}; give NAME=OPERATOR, as in 'zz=Z0 Z1'")
        if name in operators:
            raise InvalidInputError(f"--observable names {name!r} twice; give each a name of its own")
        operators[name] = operator
    return operators


def sampler_command(kind: type[Sampler]) -> Callable[..., None]:
    """Make a command that runs a sampler until the monitor says stop.

    Args:
        kind: The sampler's class. Each of its parameters after the Hamiltonian becomes a flag, whose help is its entry
            under `Args:` in the docstring.

    Returns:
        A function for `typer.run`, or for the `command` of an app.
    """
    has_circuits = kind.sizes is not Sampler.sizes

    @with_groups(
        hamiltonian=model_options,
        options=protocol_options(kind),
        settings=run_options(kind),
        session=Session,
    )
    def command(
        hamiltonian: Hamiltonian,
        settings: RuleSettings,
        options: dict[str, Any],
        session: Session,
        start: StartFlag = None,
        observable: ObservableFlag = None,
        seed: Annotated[
            int | None, _run_option("Fixes the record. By default it is drawn, or is the resumed run's seed.", min=0)
        ] = None,
        dry_run: Annotated[
            bool,
            typer.Option(
                "--dry-run",
                help="Show the floor, the circuit's size and its expected errors, and run nothing.",
                rich_help_panel="Backend",
                hidden=not has_circuits,
            ),
        ] = False,
        shots_per_schedule: Annotated[int | None, typer.Option(hidden=True)] = None,
    ) -> None:
        if shots_per_schedule not in (None, 1) and "shots_per_schedule" not in options:
            raise InvalidInputError(f"--shots-per-schedule is for one-ancilla and bath; {kind.name} has no schedule")
        sampler, settings = build(kind, hamiltonian, options, settings)
        settings = with_observables(settings, observable)
        arguments = session.begin()
        sampler.check_size(dry_run=dry_run)
        config, first, starts, observables = plan(sampler, None, start, with_defaults=dry_run, **settings)
        if dry_run:
            sampler.check(config, dry_run=True)
            announce_floor(sampler, config)
            shown = starts[0] if starts else first
            circuits = [size._asdict() for size in sampler.sizes(config, shown)]
            measuring = [] if shown is None else sampler._measuring_facts(config, shown, observables)
            sizes = {fact.key: fact for fact in (*sampler.size_facts(config, shown), *measuring)}.values()
            if session.as_json:
                floor = sampler.floor and sampler.floor._asdict()
                print_json({"floor": floor, "circuits": circuits} | {fact.key: fact.value for fact in sizes})
            else:
                print_rows((fact.heading, fact.phrase) for fact in sizes)
            return
        try:
            result = run_sampler(sampler, seed=seed, start=first or start, **arguments, **settings)
        except Exception as error:
            if (so_far := getattr(error, "run_result", None)) is not None and so_far.status.events:
                for line in ["The run so far:", *str(so_far).splitlines()]:
                    say(line)
            raise
        sampler, point = sampler.resuming(result.info), result.status.checkpoint
        step = result.status.sufficient_depth or (point.step if point else None)
        facts = [Fact("seed", result.seed, "", ""), *sampler.facts(config, step)]
        if sampler.is_paid:
            facts += [
                *job_facts(result),
                Fact("outstanding", result.outstanding, "Outstanding", _lines(result.outstanding)),
            ]
        session.report(result, f"{sampler.describe(first)}, seed {result.seed}", facts)

    command.__name__ = kind.name.replace("-", "_")
    command.__doc__ = inspect.cleandoc(kind.__doc__ or "").partition("\n\n")[0]
    return command
