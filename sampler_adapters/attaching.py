"""Judges results that were made elsewhere."""

import hashlib
import logging
import re
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from monitor_service import InvalidInputError, Progress, Status
from sampler_adapters.bits import Manifest
from sampler_adapters.bits.decoder import reading_log
from sampler_adapters.bits.strings import BitOrder
from sampler_adapters.qiskit.attachment import Attachment
from sampler_adapters.qiskit.folder import Folder, note_others, result_files
from sampler_adapters.qiskit.results import Decoded, check_bit_order, inspect_result
from sampler_adapters.qiskit.saved import read_result
from sampler_adapters.session import Monitor, RunResult, connected, result_of

_log = logging.getLogger(__name__)

# IBM's ids have 20 characters. A shorter word is taken for a mistyped path, and is not sent to the cloud.
_JOB_ID = re.compile("[a-z0-9-]{16,}")
_JOB_POLL_SECONDS, _FOLDER_POLL_SECONDS = 10.0, 1.0


@contextmanager
def _each_note_once() -> Iterator[None]:
    """A thousand results of one kind would otherwise give a thousand equal notes."""
    told: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        was_told = record.getMessage() in told
        told.add(record.getMessage())
        return not was_told

    reading_log.addFilter(is_new)
    try:
        yield
    finally:
        reading_log.removeFilter(is_new)


@_each_note_once()
def attach(
    *targets: Any,
    session: str | None = None,
    tag: str | None = None,
    manifest: Manifest | str | Path | None = None,
    bit_order: BitOrder | None = None,
    follow: bool = False,
    cancel_on_stop: bool = False,
    poll: float | None = None,
    service: Any = None,
    instance: str | None = None,
    keep: str | Path = "private-results",
    read_private: bool = False,
    monitor: Monitor = None,
    name: str | None = None,
    if_exists: Any = "resume",
    store: str | Path | None = None,
    http: str | None = None,
    patience: float = 60.0,
    progress: bool = True,
    keep_record: bool = True,
    **settings: Any,
) -> RunResult:
    """Judge saved results, or IBM Runtime jobs as they end, as one ensemble. Each counts once.

    Args:
        targets: Files, folders and results that are in memory; or else job ids.
        session: In place of targets, the jobs of this Runtime session or batch.
        tag: In place of targets, the jobs with this tag.
        manifest: How to decode results that carry none, or its file.
        bit_order: Where bit 0 stands in bare strings and counts: "zero-first", as in Braket and Cirq, or "zero-last",
            as in Qiskit. By default Qiskit's is assumed, with a note.
        follow: Wait for new files or jobs, until the stop.
        cancel_on_stop: At the stop, cancel the jobs that have not run.
        poll: Seconds between looks: by default 10 for jobs, and 1 for a folder.
        service: A `QiskitRuntimeService`. By default the saved account's service is used.
        instance: The account's instance, by name or CRN, that has the jobs.
        keep: The folder for the results of private jobs, since reading deletes them.
        read_private: Take a session's or a tag's private jobs too.
        monitor: An address or a client. By default a monitor is embedded for the length of the call.
        name: The run to create or resume. By default the same call gives the same name, so that a restart finds it.
        if_exists: If that name is taken: "resume", "fail" or "new".
        store: A SQLite file in which the embedded monitor keeps the run.
        http: HOST:PORT, where the embedded monitor serves its page and its metrics.
        patience: Seconds to wait for a monitor that is away.
        progress: Whether to show a progress bar.
        keep_record: Whether the result holds the record, which `plot` needs.
        settings: Fields of `RunConfig`, which override the manifests'.

    Returns:
        The verdict, with what was skipped or cancelled.
    """
    words = [str(target) for target in targets if isinstance(target, str | PathLike)]
    objects = [target for target in targets if not isinstance(target, str | PathLike)]
    if bool(targets) == (session is not None or tag is not None):
        raise InvalidInputError("give one of these: job ids, files, a folder, or --session or --tag")
    paths, ids = _sort_words(words, has_results=bool(objects))
    if cancel_on_stop and (paths or objects):
        raise InvalidInputError("--cancel-on-stop is for jobs; files have nothing to cancel")
    check_bit_order(bit_order)
    if bit_order == "zero-first" and not (paths or objects):
        raise InvalidInputError("--bit-order is for saved strings and counts; a Runtime job says its own order")
    if follow and (ids or objects or len(paths) > 1 or not all(path.is_dir() for path in paths)):
        raise InvalidInputError("--follow needs one folder, a --session or a --tag")
    manifest_file = Path(manifest) if isinstance(manifest, str | Path) else None
    given = Manifest.read(manifest) if isinstance(manifest, str | Path) else manifest

    for path in filter(Path.is_dir, paths):
        note_others(path)
    jobs = folder = None
    ready: list[Decoded] = []
    if not paths and not objects:
        from sampler_adapters.qiskit.jobs import Jobs, saved_account  # Importing Runtime takes seconds.

        service = service or saved_account(instance)
        jobs = Jobs(service, ids, session=session, tag=tag, manifest=given, keep=keep, read_private=read_private)
    elif follow:
        folder = Folder(paths[0], manifest_file, manifest=given, bit_order=bit_order)
    else:
        files = [file for path in paths for file in (result_files(path, manifest_file) if path.is_dir() else [path])]
        ready = [read_result(file, given, bit_order=bit_order) for file in files]
        ready += [
            inspect_result(each, f"result {number}", given, bit_order=bit_order)
            for number, each in enumerate(objects, 1)
        ]
    if name is None:
        subject = {result.listed_digest or result.digest for result in ready}
        # The same folder gives other events in the other order, so those need a run of their own.
        choices = settings | {"bit_order": bit_order} if bit_order == "zero-first" else settings
        name = _name_for(
            sorted(subject or {*ids, *(str(path.resolve()) for path in paths)}), session, tag, given, choices
        )

    with connected(monitor, store, http, patience) as client:
        attachment = Attachment(client, name, settings, if_exists=if_exists)
        for result in ready:
            attachment.check(result)
        _log.info("Run: %s", name)
        feed = _Feed(attachment, progress=progress)
        try:
            if jobs is None:
                feed.follow(folder.poll if folder else lambda: ready, lambda: follow, poll or _FOLDER_POLL_SECONDS)
            else:
                feed.follow(jobs.poll, lambda: follow or jobs.pending > 0, poll or _JOB_POLL_SECONDS)
                if cancel_on_stop and attachment.should_stop:
                    jobs.cancel_waiting()
                    _log.info("Cancelled: %s", ", ".join(jobs.cancelled) or "nothing")
                    for result in jobs.poll():
                        attachment.take(result)
        except KeyboardInterrupt:
            _log.warning("Interrupted; the same command goes on from here.")
        source = jobs or folder
        skipped = (source.skipped if source else {}) | attachment.skipped
        if attachment.run is None:
            raise InvalidInputError("; ".join(["there is no result to judge", *list(skipped.values())[:3]]))
        attachment.run.close()
        facts = {"skipped": skipped, "results": len(attachment.taken), "cancelled": jobs.cancelled if jobs else []}
        outcome = result_of(client, attachment.run, keep_record=keep_record, **facts)
        return replace(outcome, inherited_stop=attachment.inherited_stop)


def _sort_words(words: Sequence[str], *, has_results: bool) -> tuple[list[Path], list[str]]:
    """Paths that exist, or else job ids."""
    paths = [Path(word) for word in words if word and Path(word).exists()]
    ids = [word for word in words if not word or not Path(word).exists()]
    for word in ids:
        if paths or has_results or not _JOB_ID.fullmatch(word):
            hint = "attach files and jobs in turn, with one --run" if _JOB_ID.fullmatch(word) else "nor is it a job id"
            raise InvalidInputError(f"there is no file or folder {word!r}; {hint}")
    return paths, ids


def _name_for(
    subject: list[str], session: str | None, tag: str | None, manifest: Manifest | None, settings: dict[str, Any]
) -> str:
    """A restart must find the run that an earlier release named, so this must not change."""
    identity = repr((subject, session, tag, manifest, sorted(settings.items())))
    return f"attach-{hashlib.sha256(identity.encode()).hexdigest()[:12]}"


class _Feed:
    def __init__(self, attachment: Attachment, *, progress: bool) -> None:
        self._attachment = attachment
        self._shows_progress = progress
        self._progress: Callable[[Status], None] | None = None

    def follow(self, poll: Callable[[], Iterable[Decoded]], more_to_come: Callable[[], bool], pause: float) -> None:
        while not self._attachment.should_stop:
            for result in poll():
                if self._take(result).should_stop:
                    return
            if not more_to_come():
                return
            time.sleep(pause)

    def _take(self, result: Decoded) -> Status:
        _log.info(
            "%s: %s shots, %s events", result.origin, f"{result.groups.shots.sum():,}", f"{len(result.groups.omega):,}"
        )
        status = self._attachment.take(result)
        if self._shows_progress:
            self._progress = self._progress or Progress(self._attachment.check(result), warnings=False)
            self._progress(status)
        return status
