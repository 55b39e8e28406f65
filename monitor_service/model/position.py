"""Where a record stands, and what may come next. The client and the server both check new batches against it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor_service.errors import InvalidInputError
from monitor_service.limits import MAX_RUN_EVENTS, MAX_STEP
from monitor_service.model.batches import (
    Batch,
    EventBatch,
    GroupBatch,
    bad_event,
    check_same_by_step,
    check_same_observables,
    step_goes_back,
)
from monitor_service.model.config import RunConfig
from monitor_service.model.goals import goal_named


class ChainPosition(NamedTuple):
    events: int = 0
    labelled: bool = False
    last_step: int | None = None
    steps_done: int = 0

    @property
    def length(self) -> int:
        return self.events

    @property
    def counts(self) -> dict[str, Any]:
        """The fields of a status that count the record."""
        return {"events": self.events, "steps": max(self.last_step or 0, self.steps_done) or self.last_step}

    def after(self, batch: Batch, config: RunConfig, first_index: int | None = None) -> "ChainPosition":
        """The position once the batch is added. A chain has one sampler, so `first_index` can only be its length.

        Raises:
            InvalidInputError: The batch cannot follow here.
        """
        if not isinstance(batch, EventBatch):
            raise InvalidInputError(
                'this run is a chain, and takes events; groups need kind="ensemble"', field="groups"
            )
        steps_done = max(self.steps_done, batch.steps_done)
        if not len(batch):
            return self._replace(steps_done=steps_done)
        self.check_next(config, batch.label is not None, None if batch.step is None else batch.step.item(0))
        _check_events(self.events, batch, config, self.events)
        last_step = None if batch.step is None else batch.step.item(-1)
        return ChainPosition(self.events + len(batch), batch.label is not None, last_step, steps_done)

    def check_next(self, config: RunConfig, labelled: bool, step: int | None) -> None:
        """Refuse a next event that lacks a column of the record, adds one, or is too early."""
        if self.events and labelled != self.labelled:
            raise _uneven("label", self.events, labelled)
        if self.events and (step is None) != (self.last_step is None):
            raise _uneven("step", self.events, step is not None)
        if step is None:
            if config.needs_steps:
                raise bad_event("step", self.events, "is missing; max_steps and check_every_steps need every step")
        elif self.last_step is not None and step < self.last_step:
            raise step_goes_back(self.events, step, self.last_step)
        elif self.steps_done and step <= self.steps_done:
            raise bad_event("step", self.events, f"goes back to {step}, but {self.steps_done} steps were reported done")


class EnsemblePosition(NamedTuple):
    events: int = 0
    labelled: bool = False
    groups: int = 0
    shots: int = 0
    steps: int = 0
    #: For each start that has had a group, whether its groups have energies.
    measured: tuple[tuple[str, bool], ...] = ()
    #: The names of the groups' observables. None until a group has been seen.
    observables: tuple[str, ...] | None = None
    #: Whether the groups have energies by step. None until a group has been seen.
    by_step: bool | None = None

    @property
    def length(self) -> int:
        return self.groups

    @property
    def counts(self) -> dict[str, Any]:
        return {"events": self.events, "steps": self.steps, "groups": self.groups, "shots": self.shots}

    def after(self, batch: Batch, config: RunConfig, first_index: int | None = None) -> "EnsemblePosition":
        """The position once the batch is added. Errors call its first group `first_index`, if that is given."""
        if not isinstance(batch, GroupBatch):
            raise InvalidInputError(
                "this run is an ensemble, and takes whole groups, not single events", field="events"
            )
        labelled = batch.label is not None if len(batch.omega) else self.labelled
        try:
            if self.events and labelled != self.labelled:
                raise _uneven("label", 0, labelled)
            _check_events(self.events + self.groups + len(batch), batch, config, 0)
        except InvalidInputError as error:
            if error.index is None:
                raise
            raise batch.blame_group(error, self.groups if first_index is None else first_index) from None
        # Whole numbers could overflow, and doubles round at the limit, so each checks what the other cannot.
        if batch.depth.astype(float) @ batch.shots > 2 * MAX_STEP or self.steps + batch.depth @ batch.shots > MAX_STEP:
            raise InvalidInputError(f"a run holds at most {MAX_STEP:,} steps, over all of its shots", field="depth")
        first = self.groups if first_index is None else first_index
        by_step = self._by_step_after(batch, first)
        return EnsemblePosition(
            self.events + len(batch.omega),
            labelled,
            self.groups + len(batch),
            self.shots + int(batch.shots.sum()),
            self.steps + int(batch.depth @ batch.shots),
            self._measured_after(batch, config, first),
            self._observables_after(batch, config, first),
            by_step,
        )

    def _by_step_after(self, batch: GroupBatch, first_index: int) -> bool | None:
        if not len(batch):
            return self.by_step
        given = batch.energy_by_step is not None
        if self.by_step is not None:
            check_same_by_step(self.by_step, given, f"the groups from {first_index} on")
        return given

    def _observables_after(self, batch: GroupBatch, config: RunConfig, first_index: int) -> tuple[str, ...] | None:
        if not len(batch):
            return self.observables
        groups, names = f"the groups from {first_index} on", tuple(batch.observables)
        if missing := [each.name for each in config.observables if each.name not in names]:
            raise InvalidInputError(
                f"{groups} lack the observable {missing[0]!r}, which the configuration declares", field="observables"
            )
        if missing := [name for name, _ in config.observable_precision if name not in (*names, "energy")]:
            raise InvalidInputError(
                f"{groups} lack the observable {missing[0]!r}, which observable_precision names", field="observables"
            )
        check_same_observables(names if self.observables is None else self.observables, names, groups)
        return names

    def _measured_after(self, batch: GroupBatch, config: RunConfig, first_index: int) -> tuple[tuple[str, bool], ...]:
        if batch.weight is not None and goal_named(config.goal).tests_balance:
            raise InvalidInputError(
                "the paper's rule takes no weights, such as a correction for misreading gives; use the goal "
                "temperature or steady",
                field="weight",
            )
        measured, starts = dict(self.measured), start_numbers(batch, config, first_index)
        has_energy = np.zeros(len(batch), bool) if batch.energy is None else ~np.isnan(batch.energy)
        for number, name in enumerate(config.start_names or ("",)):
            (groups,) = (starts == number).nonzero()
            if not len(groups):
                continue
            expected = measured.setdefault(name, bool(has_energy[groups[0]]))
            if (odd := has_energy[groups] != expected).any():
                at = first_index + int(groups[odd.argmax()])
                problem = "has no energy, but earlier groups" if expected else "has an energy, but no earlier groups"
                whose = f" of the start {name!r}" if name else ""
                raise InvalidInputError(
                    f"group {at} {problem}{whose} have one; give it for all or for none",
                    field="energy",
                    index=at,
                )
        return tuple(measured.items())


def start_numbers(batch: GroupBatch, config: RunConfig, first_index: int = 0) -> NDArray[np.int64]:
    """The place of each group's start among those declared. With one start or none, a group need not name it."""
    names = config.start_names
    numbers = np.full(len(batch), 0 if len(names) <= 1 else -1)
    if batch.start is not None:
        numbers[batch.start != ""] = -1
        for number, name in enumerate(names):
            numbers[batch.start == name] = number
    if len(batch) and numbers.min() < 0:
        at = int(numbers.argmin())
        given = "" if batch.start is None else str(batch.start[at])
        problem = f"has the start {given!r:.40}" if given else "names no start"
        declared = (
            f"declares {', '.join(map(repr, names))}" if names else "declares none; give them as starts (--starts)"
        )
        raise InvalidInputError(
            f"group {first_index + at} {problem}, and the configuration {declared}",
            field="start",
            index=first_index + at,
        )
    return numbers


Position = ChainPosition | EnsemblePosition


def start_position(config: RunConfig) -> Position:
    return EnsemblePosition() if config.kind == "ensemble" else ChainPosition()


def undeclared_label(index: int, label: int | str, config: RunConfig) -> InvalidInputError:
    return bad_event(
        "label", index, f"is {label!r}, but the configuration declares {len(config.labels)} labels, and not that one"
    )


def _check_events(held: int, batch: Batch, config: RunConfig, first_index: int) -> None:
    if held + len(batch.omega) > MAX_RUN_EVENTS:
        raise InvalidInputError(f"a run holds at most {MAX_RUN_EVENTS:,} events and groups", field="omega")
    if config.labels and batch.label is not None and batch.label.max() >= len(config.labels):
        at = int((batch.label >= len(config.labels)).argmax())
        raise undeclared_label(first_index + at, batch.label.item(at), config)


def _uneven(field: str, index: int, given: bool) -> InvalidInputError:
    problem = "is given, but earlier events have none" if given else "is missing, but earlier events have one"
    return bad_event(field, index, f"{problem}; give it for all events of a run or for none")
