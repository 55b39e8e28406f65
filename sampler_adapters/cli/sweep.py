"""`gibbs-sample sweep`, with a subcommand for each sampler."""

import csv
import inspect
import math
import signal
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

import typer

from monitor_service import InvalidInputError, UnavailableError
from monitor_service.cli import Json, RuleSettings, option_panel, print_json, say, with_groups
from sampler_adapters.cli.command import ObservableFlag, StartFlag, run_options, with_observables
from sampler_adapters.cli.flags import check_given, model_options, protocol_options, sampler_arguments
from sampler_adapters.extras import needs_extra
from sampler_adapters.sampler import Sampler
from sampler_adapters.sweeps.result import FIGURE_FORMATS, SweepResult
from sampler_adapters.sweeps.rows import FAILED

if TYPE_CHECKING:
    from sampler_adapters.sweeps.points import Points

_option = option_panel("Sweep")
_MODEL_FLAGS = inspect.signature(model_options)
_BOOLEANS = {"true": True, "false": False}


@dataclass(frozen=True)
class Grid:
    """The options that give the points."""

    vary: Annotated[
        list[str] | None,
        _option(
            "A flag of the model or the sampler, and its values, as in qubits=3,4,5. Repeat for a grid.",
            metavar="NAME=VALUE,...",
        ),
    ] = None
    points: Annotated[
        Path | None, _option("In place of a grid: a CSV file with such flags as its columns.", metavar="FILE")
    ] = None

    def parsed(self, flags: Mapping[str, inspect.Parameter], given: Mapping[str, Any]) -> "Points":
        """The points, with each value of its flag's type. A flag that was given cannot vary too."""
        if bool(self.vary) == (self.points is not None):
            raise InvalidInputError("give either --vary, as in --vary qubits=3,4,5, or --points FILE")
        if self.points is not None:
            headings, *lines = _read_table(self.points)
            names = _flag_names(headings, flags, given)
            return [
                {name: _value(flags[name], cell) for name, cell in zip(names, line, strict=True) if cell.strip()}
                for line in lines
            ]
        axes = [each.partition("=") for each in self.vary or ()]
        names = _flag_names([name for name, _, _ in axes], flags, given)
        return {
            name: [_value(flags[name], text) for text in values.split(",")]
            for name, (_, _, values) in zip(names, axes, strict=True)
        }


@dataclass(frozen=True)
class Outputs:
    """The options that say where the rows go."""

    output: Annotated[Path | None, _option("A .csv or .parquet file for the rows.", metavar="FILE")] = None
    plot: Annotated[
        Path | None,
        _option("A .png, .svg or .pdf file for a figure against the first flag that varies.", metavar="FILE"),
    ] = None
    y: Annotated[
        str, _option("The column to plot, such as energy or the default, relaxation_time.", "--y", metavar="COLUMN")
    ] = "relaxation_time"
    as_json: Json = False

    def __post_init__(self) -> None:
        """Refuses what cannot be written before any point is run."""
        for flag, path, formats in (
            ("--output", self.output, (".csv", ".parquet")),
            ("--plot", self.plot, FIGURE_FORMATS),
        ):
            if path is not None and path.suffix.lower() not in formats:
                raise InvalidInputError(f"{flag} is {str(path)!r}; it must end in {' or '.join(formats)}")
            if path is not None and not path.parent.is_dir():
                raise InvalidInputError(f"{flag} is {str(path)!r}, and there is no folder {str(path.parent)!r}")
        with needs_extra():
            if self._is_parquet:
                import pyarrow  # noqa: F401
            if self.plot is not None:
                import matplotlib  # noqa: F401

    @property
    def _is_parquet(self) -> bool:
        return self.output is not None and self.output.suffix.lower() == ".parquet"

    def write(self, found: SweepResult) -> None:
        if self.as_json:
            # JSON has no infinity, which beta may be.
            rows = [
                {name: str(v) if v in (math.inf, -math.inf) else v for name, v in row.items()} for row in found.rows
            ]
            print_json({"seed": found.seed, "rows": rows})
        else:
            print(found)
        if self.output is not None:
            (found.to_parquet if self._is_parquet else found.to_csv)(self.output)
            say(f"wrote {self.output}")
        if self.plot is not None:
            found.plot(y=self.y, output=self.plot)
            say(f"wrote {self.plot}")


def _model_flags(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


_model_flags.__signature__ = _MODEL_FLAGS  # type: ignore[attr-defined]


def sweep_command(kind: type[Sampler]) -> Callable[..., None]:
    """Make a command that sweeps a sampler. It has the flags of the sampler's own command."""
    sampler_flags = protocol_options(kind)

    @with_groups(
        grid=Grid, outputs=Outputs, model_flags=_model_flags, options=sampler_flags, settings=run_options(kind)
    )
    def command(
        grid: Grid,
        outputs: Outputs,
        model_flags: dict[str, Any],
        settings: RuleSettings,
        options: dict[str, Any],
        start: StartFlag = None,
        observable: ObservableFlag = None,
        seed: Annotated[
            int | None, _option("Fixes every row. By default it is drawn, or is the folder's.", min=0)
        ] = None,
        folder: Annotated[
            Path | None, _option("Keeps each finished point, so that the same command resumes.", metavar="DIR")
        ] = None,
        depth_for: Annotated[
            list[float] | None,
            _option("Give the depth for this share of the first gap. Repeat for more. Default: 0.01.", metavar="ERROR"),
        ] = None,
        jobs: Annotated[int | None, _option("How many local processes. Default: one for each core.", min=1)] = None,
        scheduler: Annotated[
            str | None, _option("Run the points on the Dask cluster that has this scheduler.", metavar="ADDRESS")
        ] = None,
        monitor: Annotated[
            str | None,
            _option(
                "The monitor that every point feeds. By default each embeds its own.",
                metavar="HOST:PORT",
                envvar="GIBBS_MONITOR_ADDRESS",
            ),
        ] = None,
        name: Annotated[str | None, _option("Begins the name of each point's run.", "--run")] = None,
        patience: Annotated[float, _option("Seconds to wait for a monitor or a scheduler that is away.")] = 60.0,
    ) -> None:
        # Here, so that no other command waits for these imports.
        from sampler_adapters.sweeps.running import sweep

        flags = {**_MODEL_FLAGS.parameters, **inspect.signature(sampler_flags).parameters}
        points = grid.parsed(flags, model_flags | options)
        arguments, settings = sampler_arguments(kind, options, settings)
        for varied in [points] if isinstance(points, Mapping) else points:
            check_given(kind, [*arguments, *varied])
        # A batch scheduler ends a job with SIGTERM, which deserves the same rows as Ctrl-C.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with _cluster(scheduler, patience) as executor:
            found = sweep(
                partial(_sampler, kind, **model_flags, **arguments),
                points,
                seed=seed,
                folder=folder,
                executor=executor,
                jobs=jobs,
                errors=depth_for or (0.01,),
                name=name,
                monitor=monitor,
                patience=patience,
                start=start,
                **with_observables(settings, observable),
            )
        outputs.write(found)
        has_failed = any(row["reason"] == FAILED for row in found.rows)
        raise typer.Exit(1 if has_failed else 0 if all(row["met_goal"] for row in found.rows) else 3)

    command.__name__ = kind.name.replace("-", "_")
    command.__doc__ = f"Run `gibbs-sample {kind.name}` at every point."
    return command


def _sampler(kind: type[Sampler], /, **flags: Any) -> Sampler:
    model = {name: flags.pop(name) for name in _MODEL_FLAGS.parameters if name in flags}
    if "hamiltonian" in model:
        model["hamiltonian"] = Path(model["hamiltonian"])
    return kind(model_options(**model), **flags)


@contextmanager
def _cluster(address: str | None, patience: float) -> Iterator[Executor | None]:
    if address is None:
        yield None
        return
    with needs_extra():
        from distributed import Client
    try:
        client = Client(address, timeout=patience, set_as_default=False)
    except ValueError as error:
        raise InvalidInputError(
            f"--scheduler is {address!r}; give an address such as tcp://HOST:8786 ({error})"
        ) from None
    except OSError:
        raise UnavailableError(f"no Dask scheduler answered at {address} within {patience:g} s") from None
    with client:
        if not client.nthreads():
            say("the cluster has no workers yet; waiting for one")
        yield client.get_executor()


def _read_table(path: Path) -> list[list[str]]:
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            lines = [line for line in csv.reader(file) if line]
    except (OSError, UnicodeError, csv.Error) as error:
        raise InvalidInputError(f"cannot read {path} as CSV: {error}") from None
    if len(lines) < 2:
        raise InvalidInputError(f"{path} needs a line of flags' names, and then a line for each point")
    for number, line in enumerate(lines[1:], 1):
        if len(line) != len(lines[0]):
            raise InvalidInputError(
                f"point {number} of {path} has {len(line)} cells, and the heading has {len(lines[0])}"
            )
    return lines


def _flag_names(headings: list[str], flags: Mapping[str, inspect.Parameter], given: Mapping[str, Any]) -> list[str]:
    names = [heading.strip().lstrip("-").replace("-", "_") for heading in headings]
    for name in names:
        flag = name.replace("_", "-")
        if name not in flags:
            raise InvalidInputError(f"{flag!r:.40} cannot vary; these can: {', '.join(flags).replace('_', '-')}")
        if name in given or names.count(name) > 1:
            raise InvalidInputError(f"{flag} is given twice; give all its values in one place")
    return names


def _value(flag: inspect.Parameter, text: str) -> Any:
    # The annotation is Annotated[kind | None, option].
    kind, text = get_args(get_args(flag.annotation)[0])[0], text.strip()
    try:
        if not text:
            raise ValueError
        return _BOOLEANS[text.lower()] if kind is bool else kind(text)
    except (ValueError, KeyError):
        needed = {bool: "true or false", int: "a whole number", float: "a number"}.get(kind, "some text")
        raise InvalidInputError(
            f"{flag.name.replace('_', '-')} has the value {text!r:.40}; it takes {needed}"
        ) from None
