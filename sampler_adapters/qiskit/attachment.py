"""Feeds results that were made elsewhere to one ensemble, each once."""

import logging
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from monitor_service import (
    ContradictionError,
    GroupBatch,
    InvalidInputError,
    MonitorClient,
    Run,
    RunConfig,
    Status,
    UnknownRunError,
    merge_settings,
)
from monitor_service.model.config import OBSERVABLE_SETTINGS, DeclaredObservable
from monitor_service.model.goals import DEFAULT_GOAL, goal_named
from monitor_service.rule.guards.copies import SeedWatch
from sampler_adapters.bits import Manifest
from sampler_adapters.bits.repeats import SeenSchedules, has_drawn_splittings
from sampler_adapters.qiskit.results import Decoded

__all__ = ["Attachment"]

_log = logging.getLogger(__name__)

_TAGS = {"sampler": "attach", "shot_order": "by content"}
# A job of release 0.2 does not carry these, so a job that is attached to a sampler's run takes them from there.
_GOAL = {"goal", "starts", "temperature_tolerance", "memory_tolerance", "rate_table", *OBSERVABLE_SETTINGS}
_MAY_DIFFER = {"base_depth", "observables"}
# Results with fewer events than this could match a stretch of a record by chance.
_FEWEST_EVENTS = 100


class StoredGroups:
    """Finds a result in a run's record, in any order of shots, as a stretch with the same sum of hashes."""

    def __init__(self, pages: Iterable[GroupBatch]) -> None:
        self._sums = np.concatenate([np.zeros(1, np.uint64), *(page._outcome_hashes() for page in pages)]).cumsum()

    def holds(self, groups: GroupBatch) -> bool:
        if len(groups.omega) < _FEWEST_EVENTS or len(groups) >= len(self._sums):
            return False
        stretches = self._sums[len(groups) :] - self._sums[: -len(groups)]
        return bool((stretches == groups._outcome_hashes().sum()).any())


class Attachment:
    """Each result is a source named for its digest, and is replayed from its start.

    So the monitor does the counting, and nothing is kept here that a restart could lose.

    Args:
        client: The monitor's client, which closes the last run that is opened here.
        name: The run to create or resume.
        settings: Fields of `RunConfig`, which override the manifests'.
        if_exists: As for `MonitorClient.open_run`.

    Attributes:
        run: None until there is a result. So a verdict counts only once a manifest has matched the run's configuration.
        taken: The origin of each result that the run holds from this attachment, by digest.
        skipped: The reason for each result that was left out, by origin.
        inherited_stop: Whether the run had stopped before this attachment.
    """

    def __init__(
        self, client: MonitorClient, name: str, settings: Mapping[str, Any], *, if_exists: Any = "resume"
    ) -> None:
        self._if_exists = if_exists
        self.run: Run | None = None
        self.taken: dict[str, str] = {}
        self.skipped: dict[str, str] = {}
        self._seeds = SeedWatch()
        self._client, self._name, self._settings = client, name, dict(settings)
        self._first: tuple[str, dict[str, Any]] | None = None
        self._schedules: set[int] = set()
        self._bath_schedules: SeenSchedules | None = None
        self._has_told_of_goal = False
        self._depth: int | None = None
        self._goal: dict[str, Any] = {}
        self._earlier: StoredGroups | None = None
        self._existed = self._is_a_samplers = self.inherited_stop = False
        self._declared: tuple[str, list[str]] | None = None
        # For each observable's name, the description that was seen first, and where.
        self._meanings: dict[str, tuple[str, str]] = {}
        # Why the run can take no observables, if it cannot.
        self._why_plain = ""
        self._has_warned = False
        if if_exists != "resume":
            return
        with suppress(UnknownRunError):
            held = client.get_run(name)
            # Jobs end in any order, so after a restart the first result may be of another depth.
            self._depth = held.config.base_depth
            self._goal = held.config.model_dump(include=_GOAL, exclude_defaults=True)
            self._existed, self.inherited_stop = True, held.status.should_stop
            self._check_meanings(f"run {name!r}", held.config.observables)
            if not held.config.observables:
                self._why_plain = "the run was begun without them"
            self._is_a_samplers = held.tags.get("sampler", "attach") != "attach"
            if not _TAGS.items() <= held.tags.items():
                self._earlier = StoredGroups(page for page in client.read_events(name) if isinstance(page, GroupBatch))

    @property
    def should_stop(self) -> bool:
        return self.run is not None and self.run.should_stop

    def check(self, result: Decoded) -> RunConfig:
        """The run's configuration, unless this result's manifests disagree with those before. Nothing is sent."""
        for manifest in result.manifests:
            nature = RunConfig(**manifest.settings | {"kind": "ensemble"}).model_dump(exclude=_MAY_DIFFER)
            nature["protocol"] = manifest.protocol
            origin, first = self._first = self._first or (result.origin, nature)
            if differing := [
                f"{key} ({nature[key]!r}, not {first[key]!r})" for key in first if nature[key] != first[key]
            ]:
                raise InvalidInputError(
                    f"{result.origin}: its manifest differs from that of {origin} in {', '.join(differing)}"
                )
            self._check_observables(result.origin, manifest)
        return self._config(result.manifests[0])

    def _check_observables(self, origin: str, manifest: Manifest) -> None:
        """Results of an older release have none. A run with any such result, or on such a monitor, goes without."""
        names = sorted(manifest.observables or ())
        if not names and self.run is None and not self._existed:
            self._why_plain = f"{origin} has none"
        if self._why_plain:
            return
        if self._declared is None and not self._client._has_observables():
            self._why_plain = "the monitor is of an older release"
            return
        first_origin, first = self._declared = self._declared or (origin, names)
        if names != first:
            raise InvalidInputError(f"{origin}: its observables are {names}, and those of {first_origin} are {first}")
        self._check_meanings(origin, RunConfig(**manifest.settings).observables)

    def _check_meanings(self, origin: str, observables: tuple[DeclaredObservable, ...]) -> None:
        for each in filter(lambda each: each.description, observables):
            first, first_origin = self._meanings.setdefault(each.name, (each.description, origin))
            if each.description != first:
                raise InvalidInputError(
                    f"{origin}: its observable {each.name!r} is {each.description}, and that of {first_origin} is "
                    f"{first}; attach it to a run of its own"
                )

    def take(self, result: Decoded) -> Status:
        """Store a result, unless the run has it, and return the status."""
        config = self.check(result)
        if self.run is not None and result.digest in self.taken:
            _log.warning("%s has the same bits as %s, and counts once", result.origin, self.taken[result.digest])
            return self.run.status
        if (twin := self._seeds.twin_of(result.origin, result.groups)) is not None and self.run is not None:
            self.skipped[result.origin] = why = (
                f"{result.origin} shares many of its shots with {twin}, as jobs with near seeds do; "
                "give each job a seed that is far from the others"
            )
            _log.warning("skipped: %s", why)
            return self.run.status
        if self._repeats_bath_schedules(result, config):
            self.skipped[result.origin] = why = (
                f"{result.origin} runs schedules that the run has already, so its shots are not independent of those; "
                "draw each job's schedules with a seed of its own"
            )
            _log.warning("skipped: %s", why)
            assert self.run is not None
            return self.run.status
        drawn = {hash(schedule) for manifest in result.manifests for schedule in manifest.schedules}
        if drawn & self._schedules:
            _log.warning("%s repeats an earlier schedule, so the regions may be too narrow", result.origin)
        self._schedules |= drawn
        try:
            status = self._store(result, config)
        except (InvalidInputError, ContradictionError) as error:
            error.args = (f"{result.origin}: {error}",)
            raise
        self.taken[result.digest] = result.origin
        if self._bath_schedules is not None:
            self._bath_schedules.add(self._as_stored(result.groups, config))
        return status

    def _repeats_bath_schedules(self, result: Decoded, config: RunConfig) -> bool:
        """Whether the run has these schedules from another result."""
        if not any(map(has_drawn_splittings, result.manifests)):
            return False
        if self._bath_schedules is None:
            self._bath_schedules = SeenSchedules()
            for page in self._client.read_events(self._name) if self._existed else ():
                if isinstance(page, GroupBatch):
                    self._bath_schedules.add(page)
        groups = self._as_stored(result.groups, config)
        if not self._bath_schedules.has_any_of(groups):
            return False
        if any(self._open(config, digest).next_index for digest in filter(None, (result.digest, result.listed_digest))):
            return False
        return self._earlier is None or not self._earlier.holds(groups)

    def _as_stored(self, groups: GroupBatch, config: RunConfig) -> GroupBatch:
        if self._is_a_samplers and not config.starts:
            groups = groups.replace(start=None)
        if groups.pair is not None and not self._client._has_observables():
            raise InvalidInputError(
                "its starts share their schedules, which a monitor of an older release cannot judge; upgrade it",
                field="pair",
            )
        if groups.observables and self._why_plain:
            if not self._has_warned:
                _log.warning("warning: the observables %s are left out: %s", list(groups.observables), self._why_plain)
            groups, self._has_warned = groups.replace(observables=None), True
        return groups

    def _store(self, result: Decoded, config: RunConfig) -> Status:
        digest, groups = result.digest, self._as_stored(result.groups, config)
        listed = result.listed_digest if self._existed else None
        if listed and result.as_listed and self._open(config, listed).next_index:
            digest, groups = listed, result.as_listed()
        if self._earlier is not None and self._earlier.holds(groups):
            return self._open(config, digest).status
        # From its start, so that the monitor checks the part that it holds, and a result cut short is completed.
        run = self._open(config, digest, from_start=True)
        run.record_batch(groups)
        return run.flush()

    def _open(self, config: RunConfig, digest: str, *, from_start: bool = False) -> Run:
        if self.run is not None:
            self.run.close()
        source = f"result-{digest}"
        self.run = self._client.open_run(
            self._name, config, tags=_TAGS, source=source, from_start=from_start, if_exists=self._if_exists
        )
        self._name, self._if_exists = self.run.info.name, "resume"
        return self.run

    def _config(self, manifest: Manifest) -> RunConfig:
        self._depth = self._depth or manifest.settings.get("base_depth") or manifest.steps
        own = {"observables": [DeclaredObservable(name) for name in manifest.observables or ()]} | manifest.settings
        if self._why_plain or not own["observables"]:
            del own["observables"]
        own |= self._goal
        if "rate_table" in self._goal:
            own |= {"rate": "custom", "rate_width": None}
        fields = merge_settings(own, {"base_depth": self._depth}, self._settings, {"kind": "ensemble"})
        # Rounds with no temperature reading give a centre of 0 only because a configuration needs a target.
        if manifest.protocol == "bath" and fields.get("center") == 0 and "center" not in self._settings:
            fields["goal"] = self._goal_without_target(fields.get("goal"))
        return RunConfig(**fields)

    def _goal_without_target(self, given: str | None) -> str:
        goal = given or (DEFAULT_GOAL if self._existed else "steady")
        if not self._has_told_of_goal and goal_named(goal).has_target:
            _log.warning(
                "warning: these rounds have no temperature and no centre, as with a flat pulse, so a verdict by the "
                "goal %s says nothing of them; attach them to a new run with --goal steady",
                goal,
            )
        elif not self._has_told_of_goal and given is None:
            _log.warning("These rounds have no temperature and no centre, so they are judged by the goal steady.")
        self._has_told_of_goal = True
        return goal
