"""`gibbs-sample reproduce`."""

import json
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from monitor_service.cli import Json, print_json, say
from sampler_adapters.extras import MissingExtraError

if TYPE_CHECKING:
    from sampler_adapters.studies.reproduction import Advance

_LONGEST_SILENCE = 30.0


def reproduce(
    output: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="The study's folder; one that is unfinished is resumed.",
            show_default="reproduction, or reproduction-quick",
        ),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Small systems and loose tolerances, in seconds.")] = False,
    jobs: Annotated[int | None, typer.Option(min=1, help="How many processes.", show_default="all cores")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Fixes every number.")] = 0,
    as_json: Json = False,
) -> None:
    """Run the paper's two experiments, and write their tables and figures."""
    # Here, so that no other command waits for these imports.
    from sampler_adapters.studies.reproduction import Design, markdown, run_study

    can_draw = True
    try:
        from sampler_adapters.studies.reproduction.figures import draw_figures
    except MissingExtraError as error:
        can_draw = False
        say(f"warning: tables only, since for the figures {error}. The same command then draws them at once.")

    design = Design.quick(seed=seed) if quick else Design(seed=seed)
    output = output or Path("reproduction-quick" if quick else "reproduction")
    try:
        with _bar() if sys.stderr.isatty() else _lines() as show:
            results = run_study(design, output, jobs=jobs, on_advance=show)
    except KeyboardInterrupt:
        say(f"interrupted; the finished tasks are kept in {output}, and the same command resumes")
        raise typer.Exit(130) from None
    figures = draw_figures(results, output) if can_draw else []
    if as_json:
        print_json(json.loads((output / "results.json").read_bytes()))
    else:
        print(markdown(results))
    say(f"wrote {', '.join(['results.md', 'results.json', *(path.name for path in figures)])} in {output}")


@contextmanager
def _bar() -> Iterator[Callable[["Advance"], None]]:
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    text, bar, percentage, _ = Progress.get_default_columns()
    with Progress(
        text, bar, percentage, TimeElapsedColumn(), console=Console(stderr=True), refresh_per_second=2
    ) as live:
        task = live.add_task("", total=1)
        yield lambda now: live.update(task, completed=now.share, description=f"{now.done}/{now.tasks} tasks")


@contextmanager
def _lines() -> Iterator[Callable[["Advance"], None]]:
    started, due = time.monotonic(), 0.0

    def show(now: "Advance") -> None:
        nonlocal due
        elapsed = time.monotonic() - started
        if now.finished or elapsed >= due:
            due = elapsed + _LONGEST_SILENCE
            line = f"{timedelta(seconds=round(elapsed))} {now.share:4.0%}  {now.done}/{now.tasks} tasks"
            say(f"{line}  {now.finished}" if now.finished else line)

    yield show
