"""`gibbs-sample reproduce`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from monitor_service.cli import Json, print_json, say
from sampler_adapters.extras import MissingExtraError
from sampler_adapters.tasks.progress import TaskProgress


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
    from sampler_adapters.studies.reproduction import Advance, Design, markdown, run_study

    can_draw = True
    try:
        from sampler_adapters.studies.reproduction.figures import draw_figures
    except MissingExtraError as error:
        can_draw = False
        say(f"warning: tables only, since for the figures {error}. The same command then draws them at once.")

    design = Design.quick(seed=seed) if quick else Design(seed=seed)
    output = output or Path("reproduction-quick" if quick else "reproduction")
    progress = TaskProgress()

    def show(now: Advance) -> None:
        progress.show(now.share, f"{now.done}/{now.tasks} tasks", now.finished)

    try:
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
