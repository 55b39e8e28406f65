"""What every sampler command does around its source: reach a monitor, drive the run, and report."""

import secrets
import signal
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

from monitor_service import (
    EmbeddedMonitor,
    EventBatch,
    GroupBatch,
    InvalidInputError,
    MonitorClient,
    Run,
    RunConfig,
    Status,
    UnknownRunError,
)
from monitor_service.cli import Json, Progress, RuleSettings, describe, finish, print_json, print_report, status_json
from sampler_adapters.driver import drive

Seed = Annotated[
    int | None, typer.Option(min=0, help="Fixes the record. By default it is drawn, or is that of the run resumed.")
]


def _option(text: str, *names: str, **extra: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Monitor", show_default=False, **extra)


def sampler_config(settings: RuleSettings, **known: Any) -> RunConfig:
    """The user's rule with what the sampler knows of itself. A target that the user gives outright comes first."""
    fields = known | settings
    if fields.get("kind") == "ensemble" and "base_depth" not in fields:
        raise InvalidInputError("--ensemble needs --depth STEPS, the depth to start at", field="base_depth")
    if "center" in settings:
        fields |= {"beta": None, "sigma_e": None, "envelope_width": None}
    return RunConfig(**fields)


@dataclass(frozen=True)
class Session:
    """The options for reaching a monitor."""

    monitor: Annotated[
        str | None,
        _option(
            "The monitor to feed. By default one is embedded.", metavar="HOST:PORT", envvar="GIBBS_MONITOR_ADDRESS"
        ),
    ] = None
    name: Annotated[str | None, _option("The run to create or resume. By default a name is made up.", "--run")] = None
    store: Annotated[Path | None, _option("A SQLite file in which the embedded monitor keeps the run.")] = None
    http: Annotated[str | None, _option("Where the embedded monitor serves /metrics.", metavar="HOST:PORT")] = None
    patience: Annotated[float, _option("Seconds to wait for a monitor that is away. By default, 60.")] = 60.0
    as_json: Json = False

    @contextmanager
    def connect(self) -> Iterator[MonitorClient]:
        if self.monitor is not None and (self.store is not None or self.http is not None):
            raise InvalidInputError("--store and --http are for the embedded monitor; leave them out with --monitor")
        # A batch scheduler ends a job with SIGTERM, which deserves the same flush as Ctrl-C.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with ExitStack() as stack:
            address = self.monitor or stack.enter_context(EmbeddedMonitor(store=self.store, http=self.http)).address
            _say(f"Monitor: {address}{'' if self.monitor else ' (embedded)'}")
            yield stack.enter_context(MonitorClient(address, patience=self.patience))

    def open_run(self, client: MonitorClient, stem: str, config: RunConfig, sampler: str, seed: int) -> Run:
        """Create the run, or resume it if the same sampler made it, in which case a chain's seed replays its record.

        An ensemble takes any number of samplers, each a source named for its seed.
        """
        name = f"{stem}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}" if self.name is None else self.name
        if config.kind == "ensemble":
            tags = {"sampler": sampler}
            run = client.open_run(name, config, tags=tags, source=f"seed-{seed}")
        else:
            tags = {"sampler": sampler, "seed": str(seed)}
            run = client.open_run(name, config, tags=tags, from_start=True)
        for key, value in tags.items():
            if (held := run.info.tags.get(key, value)) != value:
                raise InvalidInputError(
                    f"run {name!r} was made with the {key} {held!r}, not {value!r}; use another name"
                )
        return run

    def seed(self, client: MonitorClient, given: int | None) -> int:
        if given is not None:
            return given
        with suppress(UnknownRunError):
            if self.name is not None and (seed := client.get_run(self.name).tags.get("seed", "")).isdecimal():
                return int(seed)
        return secrets.randbits(32)

    def sample(self, source: Iterable[EventBatch | GroupBatch], run: Run) -> Status:
        """Drive the run to its stop, or to Ctrl-C, and see that all its events are stored."""
        _say(f"Run: {run.info.name}")
        if run.status.events and not run.should_stop:
            _say(f"Resuming after {run.status.events:,} events.")
        with run:
            try:
                drive(source, run, Progress(run.info.config))
            except KeyboardInterrupt:
                _say("Interrupted; sending the last events.")
        return run.status

    def report(self, run: Run, sampler: str, facts: Mapping[str, Any], rows: list[tuple[str, str]]) -> NoReturn:
        """Print the outcome with what the sampler adds to it: `facts` for JSON, `rows` for people."""
        status = run.status
        if self.as_json:
            print_json(status_json(status) | {"name": run.info.name, **facts})
        else:
            _say("")
            print_report([("Sampler", sampler), *describe(status, run.info.config), *rows], status, run.info.config)
        finish(status)


def _say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)
