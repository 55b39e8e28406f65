"""What every command that feeds a monitor shares: its options, and its report."""

import logging
import signal
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, NoReturn

from monitor_service.cli import Json, describe, finish, option_panel, print_json, print_report, say, status_json
from sampler_adapters.result import RunResult
from sampler_adapters.sampler import Fact

_option = option_panel("Monitor")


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
    if_exists: Annotated[
        str, _option("If the name is taken: resume that run, the default, fail, or start a new one.")
    ] = "resume"
    store: Annotated[Path | None, _option("A SQLite file in which the embedded monitor keeps the run.")] = None
    http: Annotated[
        str | None, _option("Where the embedded monitor serves its page and /metrics.", metavar="HOST:PORT")
    ] = None
    patience: Annotated[float, _option("Seconds to wait for a monitor that is away. By default, 60.")] = 60.0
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
