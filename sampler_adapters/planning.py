"""From a sampler and a user's settings to a run's configuration, its starts and its observables."""

import logging
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from monitor_service import InvalidInputError, RunConfig, merge_settings
from monitor_service.limits import MAX_OBSERVABLES, MAX_STARTS
from monitor_service.model.config import DeclaredObservable
from monitor_service.model.goals import goal_named
from sampler_adapters.driver import PairedSource, ShotSource
from sampler_adapters.physics import Hamiltonian
from sampler_adapters.physics.observables import Observables, checked_observables, span_of, spelled
from sampler_adapters.physics.sectors import SECTOR
from sampler_adapters.physics.starts import Start, listed_starts
from sampler_adapters.sampler import Sampler

_log = logging.getLogger(__name__)

# The description of an observable that a user asked for begins so.
_ASKED = "the mean of "

#: The settings in which a sampler tells of itself. A saved configuration has them from another, so they are dropped.
SELF_DESCRIPTION = ("observables", "noise_free", "own_error")


class Plan(NamedTuple):
    """A run's configuration, with the `starts` that it declares and their `observables`, or with its one `start`."""

    config: RunConfig
    start: Start | None
    starts: tuple[Start, ...]
    observables: Observables

    @property
    def may_pair(self) -> bool:
        """A run that can have no observables, as on a monitor of an older release, can have no pairs either."""
        return len(self.starts) > 1 and bool(self.observables)

    def shots(self, sampler: Sampler) -> ShotSource | dict[str, ShotSource] | PairedSource:
        """The source of shots, one for each start, or one of pairs, as `follow_advice` takes them."""
        if self.may_pair and (paired := sampler.paired_shots(self.starts, self.observables)) is not None:
            return paired
        if self.observables:
            return {start.name: sampler.observed_shots(start, self.observables) for start in self.starts}
        return {start.name: sampler.measured_shots(start) for start in self.starts} or sampler.shots(self.start)


def plan(
    sampler: Sampler,
    config: RunConfig | None = None,
    start: Any = None,
    *,
    observables: Mapping[str, Any] | None = None,
    with_defaults: bool = True,
    **settings: Any,
) -> Plan:
    """The configuration, the starts and the observables of a run, from the arguments of `run_sampler`.

    Args:
        with_defaults: Whether to add what release 0.2 did not: the overlap, the sampler's `probes`, `noise_free` and
            `own_error`.
    """
    saved = {} if config is None else config.model_dump(exclude_unset=True, exclude_none=True)
    saved = {name: value for name, value in saved.items() if name not in SELF_DESCRIPTION}
    fields = merge_settings(saved, {name: value for name, value in settings.items() if value is not None})
    goal = goal_named(fields.setdefault("goal", sampler.default_goal))
    asked = _asked_for(sampler, observables, fields)
    warn_of_unmeasured(() if config is None else config.observables, asked)
    given = fields.pop("starts", None)
    if start is not None and "starts" in settings and given is not None:
        raise InvalidInputError("give either --start or --starts", field="starts")
    if not goal.tests_balance and fields.get("kind") != "chain" and given is None:
        given = ["hot", "cold"] if start is None else [start]
    has_starts = not (given is None or (isinstance(given, str | tuple | list) and not len(given)))
    if asked and not has_starts:
        given, has_starts = ["hot" if start is None else start], True
    if with_defaults and (has_starts or not goal.tests_balance):
        known = {"noise_free": sampler.noise_free and sampler.measures_observables, "own_error": sampler.own_error}
        fields = {name: value for name, value in known.items() if value} | fields
    if not has_starts:
        only = Plan(sampler.config(**fields), None if start is None else sampler.start(start), (), {})
        if with_defaults:
            # Nothing is measured in such a run, but the sampler warns of what it conserves.
            sampler.probes([] if only.start is None else [only.start])
        return _checked(only)

    starts, unknown = _known_starts(sampler, given)
    measured = [
        (DeclaredObservable(name, span_of(each) or None, _ASKED + spelled(each)), each) for name, each in asked.items()
    ]
    if with_defaults and sampler.measures_observables and starts:
        starts, defaults = _with_probes(sampler, starts, asked)
        measured += [(declared, each) for declared, each in defaults if declared.name not in asked]
        del measured[MAX_OBSERVABLES:]
    for name, error in unknown.items():
        if name in [each.name for each in starts]:
            continue
        if name != SECTOR or len(starts) < 2:
            raise error
        if with_defaults:
            _log.warning("warning: the start %r is left out, since this sampler hides no sector from the others", name)
    fields["starts"] = [(each.name, each.energy) for each in starts]
    fields.setdefault("base_depth", sampler.first_depth)
    if measured:
        fields["observables"] = [declared for declared, _ in measured]
    operators = {declared.name: each for declared, each in measured}
    return _checked(Plan(sampler.config(**fields), None, tuple(starts), operators))


def settings_for_any_sites(config: RunConfig) -> str:
    """A planned configuration as text, less what follows from the ancillas' sites: the labels and the probes."""
    asked = {
        "starts": tuple(each for each in config.starts if each.name != SECTOR),
        "observables": tuple(each for each in config.observables if each.description.startswith(_ASKED)),
    }
    return config.model_copy(update=asked).model_dump_json(exclude_defaults=True, exclude={"labels"})


def _checked(planned: Plan) -> Plan:
    """A precision for an observable that is not measured is refused before any shot is spent."""
    for name, _ in planned.config.observable_precision:
        if name not in (*planned.observables, "energy"):
            raise InvalidInputError(
                f"observable_precision names {name!r}, which is not measured; give it among the observables",
                field="observable_precision",
            )
    return planned


def warn_of_unmeasured(saved: Iterable[Sequence[Any]], asked: Collection[str]) -> None:
    """Name the user's own observables that a saved configuration declares, and that were not given again."""
    declared = [DeclaredObservable(*each) for each in saved]
    own = [each.name for each in declared if not each.description or each.description.startswith(_ASKED)]
    if left_out := [name for name in own if name not in asked]:
        _log.warning(
            "warning: the observables %s are not measured, since a saved configuration holds no operators; give them "
            "again, as with --observable",
            left_out,
        )


def _asked_for(sampler: Sampler, observables: Any, fields: Mapping[str, Any]) -> dict[str, Hamiltonian]:
    if isinstance(observables, tuple | list) and all(map(_is_declaration, observables)):
        # The declarations of a saved configuration, whose fields were given as keywords.
        warn_of_unmeasured(observables, ())
        return {}
    if observables is not None and not isinstance(observables, Mapping):
        raise InvalidInputError(
            "observables must map names to operators, as in {'mz': {'ZI': 0.5, 'IZ': 0.5}}", field="observables"
        )
    if not observables:
        return {}
    if fields.get("kind") == "chain":
        raise InvalidInputError(
            "observables are measured at the end of shots, and a chain has none; run an ensemble", field="observables"
        )
    if not sampler.measures_observables:
        raise InvalidInputError(
            f"{type(sampler).__name__} makes its own shots, which measure no observables; give it an observed_shots "
            "method, or leave them out",
            field="observables",
        )
    return checked_observables(observables, sampler.hamiltonian)


def _is_declaration(given: Any) -> bool:
    return isinstance(given, tuple | list) and len(given) == len(DeclaredObservable._fields)


def _known_starts(sampler: Sampler, given: Any) -> tuple[list[Start], dict[str, InvalidInputError]]:
    """The starts, and the error for each word that names none. A saved configuration names those that probes add."""
    starts, unknown = [], {}
    for state, name in listed_starts(given):
        try:
            starts.append(sampler.start(state, name))
        except InvalidInputError as error:
            if name is not None or not isinstance(state, str):
                raise
            unknown[state] = error
    return starts, unknown


def _with_probes(
    sampler: Sampler, given: Sequence[Start], asked: Observables
) -> tuple[list[Start], list[tuple[DeclaredObservable, Hamiltonian]]]:
    """The starts with those that the sampler adds, and the observables that it measures unasked."""
    symmetries, added = sampler.probes(given)
    names = {each.name for each in given}
    starts = [*given, *[each for each in added if each.name not in names][: max(MAX_STARTS - len(given), 0)]]
    defaults = [
        (DeclaredObservable(name, span_of(operator) or None, description, is_conserved, remedy), operator)
        for name, operator, description, is_conserved, remedy in sampler._affordable(symmetries, asked)
    ]
    if len(starts) > 1:
        products = (each for each in starts if each.name == "cold" and each.spins is not None)
        cold = next(products, None) or sampler.start("cold")
        span = 1.0 if cold.spins is None else 2.0
        defaults.append(
            (DeclaredObservable("overlap", span, "the overlap with the cold start"), sampler._overlap(cold))
        )
    return starts, defaults
