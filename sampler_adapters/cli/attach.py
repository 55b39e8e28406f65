"""`gibbs-sample attach`."""

import hashlib
import re
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated

import typer

from monitor_service import InvalidInputError
from monitor_service.cli import Progress, RuleSettings, rule_settings, say, with_groups
from sampler_adapters.bits import Manifest
from sampler_adapters.cli.session import Session
from sampler_adapters.qiskit.attachment import Attachment
from sampler_adapters.qiskit.folder import Folder, result_files
from sampler_adapters.qiskit.results import Decoded
from sampler_adapters.qiskit.saved import read_result

# IBM's ids have 20 characters. A shorter word is taken for a mistyped path, and is not sent to the cloud.
_JOB_ID = re.compile("[a-z0-9-]{16,}")


@with_groups(settings=rule_settings, session=Session)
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
    follow: Annotated[bool, typer.Option("--follow", help="Wait for new files or jobs, until the stop.")] = False,
    cancel_on_stop: Annotated[
        bool, typer.Option("--cancel-on-stop", help="At the stop, cancel those of the jobs that have not run.")
    ] = False,
    poll: Annotated[
        float | None, typer.Option(min=0.01, max=3600, help="Seconds between looks: 10 for jobs, 1 for a folder.")
    ] = None,
) -> None:
    """Judge IBM Runtime jobs as they end, or saved results, as an ensemble."""
    paths, ids = _sort_targets(targets or [], filtered=session_id is not None or tag is not None)
    if cancel_on_stop and paths:
        raise InvalidInputError("--cancel-on-stop is for jobs; files have nothing to cancel")
    if follow and (ids or len(paths) > 1 or not all(path.is_dir() for path in paths)):
        raise InvalidInputError("--follow needs one folder, a --session or a --tag")
    manifest = None if manifest_file is None else Manifest.read(manifest_file)
    jobs = folder = None
    saved: list[Decoded] = []
    if not paths:
        from sampler_adapters.qiskit.jobs import Jobs, saved_account  # Importing Runtime takes seconds.

        jobs = Jobs(
            saved_account(instance),
            ids,
            session=session_id,
            tag=tag,
            manifest=manifest,
            keep=keep,
            read_private=read_private,
        )
    elif follow:
        folder = Folder(paths[0], manifest_file)
    else:
        files = [file for path in paths for file in (result_files(path, manifest_file) if path.is_dir() else [path])]
        saved = [read_result(file, manifest) for file in files]

    # The same command gives the same name, so that a restart finds its run.
    subject = sorted(
        {result.listed_digest or result.digest for result in saved} or {*ids, *(str(path.resolve()) for path in paths)}
    )
    identity = repr((subject, session_id, tag, manifest, sorted(settings.items())))
    name = f"attach-{hashlib.sha256(identity.encode()).hexdigest()[:12]}" if session.name is None else session.name

    with session.connect() as client:
        attachment = Attachment(client, name, settings, if_exists=session.if_exists)
        for result in saved:
            attachment.check(result)
        say(f"Run: {name}")
        try:
            if jobs is not None:
                _feed(attachment, jobs.poll, lambda: follow or jobs.pending > 0, poll or 10)
                if cancel_on_stop and attachment.should_stop:
                    jobs.cancel_waiting()
                    say(f"Cancelled: {', '.join(jobs.cancelled) or 'nothing'}")
                    for result in jobs.poll():
                        attachment.take(result)
            else:
                _feed(attachment, folder.poll if folder else lambda: saved, lambda: follow, poll or 1)
        except KeyboardInterrupt:
            say("Interrupted; the same command goes on from here.")

    source = jobs or folder
    skipped, cancelled = (source.skipped if source else {}) | attachment.skipped, jobs.cancelled if jobs else []
    if attachment.run is None:
        raise InvalidInputError("; ".join(["there is no result to judge", *list(skipped.values())[:3]]))
    rows = [("Skipped", why) for why in skipped.values()]
    if cancelled:
        rows.append(("Cancelled", ", ".join(cancelled)))
    facts = {"results": len(attachment.taken), "skipped": skipped, "cancelled": cancelled}
    session.report(attachment.run, f"attached results: {len(attachment.taken):,}", facts, rows)


def _sort_targets(targets: list[str], *, filtered: bool) -> tuple[list[Path], list[str]]:
    paths = [Path(target) for target in targets if target and Path(target).exists()]
    ids = [target for target in targets if not target or not Path(target).exists()]
    for target in ids:
        if paths or not _JOB_ID.fullmatch(target):
            hint = (
                "attach files and jobs in turn, with one --run" if _JOB_ID.fullmatch(target) else "nor is it a job id"
            )
            raise InvalidInputError(f"there is no file or folder {target!r}; {hint}")
    if bool(targets) == filtered:
        raise InvalidInputError("give one of these: job ids, files, a folder, or --session or --tag")
    return paths, ids


def _feed(
    attachment: Attachment, poll: Callable[[], Iterable[Decoded]], more: Callable[[], bool], pause: float
) -> None:
    progress = None
    while not attachment.should_stop:
        for result in poll():
            say(f"{result.origin}: {result.groups.shots.sum():,} shots, {len(result.groups.omega):,} events")
            status = attachment.take(result)
            progress = progress or Progress(attachment.check(result))
            progress(status)
            if status.should_stop:
                return
        if not more():
            return
        time.sleep(pause)
