"""`gibbs-sample attach`."""

from pathlib import Path
from typing import Annotated

import typer

from monitor_service.cli import CHAIN_SETTINGS, RuleSettings, rule_options, with_groups
from sampler_adapters import attaching
from sampler_adapters.bits.strings import BitOrder
from sampler_adapters.cli.command import Session, job_facts
from sampler_adapters.sampler import Fact


@with_groups(settings=rule_options(hidden=(*CHAIN_SETTINGS, "kind")), session=Session)
def attach(
    settings: RuleSettings,
    session: Session,
    targets: Annotated[
        list[str] | None, typer.Argument(metavar="JOB_ID... | FILE... | FOLDER", help="What to read.")
    ] = None,
    session_id: Annotated[
        str | None, typer.Option("--session", metavar="ID", help="The jobs of this Runtime session or batch.")
    ] = None,
    tag: Annotated[str | None, typer.Option(help="The Runtime jobs with this tag.")] = None,
    instance: Annotated[str | None, typer.Option(help="The IBM instance, by name or CRN, that has the jobs.")] = None,
    keep: Annotated[
        Path, typer.Option(metavar="DIR", help="Where private jobs' results are saved, since reading deletes them.")
    ] = Path("private-results"),
    read_private: Annotated[
        bool, typer.Option("--read-private", help="Take a session's or a tag's private jobs too.")
    ] = False,
    manifest_file: Annotated[
        Path | None, typer.Option("--manifest", help="How to decode results that carry no manifest.")
    ] = None,
    bit_order: Annotated[
        BitOrder | None,
        typer.Option(help="Where bit 0 is in bare strings and counts: last for Qiskit, first for Braket and Cirq."),
    ] = None,
    follow: Annotated[bool, typer.Option("--follow", help="Wait for new files or jobs, until the stop.")] = False,
    cancel_on_stop: Annotated[
        bool, typer.Option("--cancel-on-stop", help="At the stop, cancel the jobs that have not run.")
    ] = False,
    poll: Annotated[
        float | None, typer.Option(min=0.01, max=3600, help="Seconds between looks: 10 for jobs, 1 for a folder.")
    ] = None,
) -> None:
    """Judge IBM Runtime jobs as they end, or saved results, as an ensemble."""
    result = attaching.attach(
        *targets or (),
        session=session_id,
        tag=tag,
        manifest=manifest_file,
        bit_order=bit_order,
        follow=follow,
        cancel_on_stop=cancel_on_stop,
        poll=poll,
        instance=instance,
        keep=keep,
        read_private=read_private,
        **session.begin(),
        **settings,
    )
    facts = [Fact("results", result.results, "", ""), *job_facts(result)]
    session.report(result, f"attached results: {result.results:,}", facts)
