"""A chain's events and an ensemble's groups, as the columns that every layer passes on."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from monitor_service.errors import InvalidInputError
from monitor_service.limits import MAX_BATCH_EVENTS, MAX_GROUP_SHOTS, MAX_LABEL, MAX_OMEGA, MAX_PAIR, MAX_STEP
from monitor_service.model.config import check_observable_names


class EventBatch:
    """Consecutive events of a chain. A batch that exists is valid in itself, and cannot be changed.

    Args:
        omega: The quasi-frequency of each accepted transition.
        label: The jump label (the paper's a) of each, a whole number from 0.
        step: The sampler step that each came at. Steps never go back.
        steps_done: Says that the sampler has finished this many steps and that all their events are reported,
            so later events have later steps. 0 says nothing.
        first_index: The index that error messages give to the first event.

    >>> batch = EventBatch([-0.3, 0.8], label=[0, 3], step=[120, 310], steps_done=400)
    >>> len(batch), batch[1:].omega
    (2, array([0.8]))
    """

    __slots__ = ("label", "omega", "step", "steps_done")

    def __init__(
        self,
        omega: ArrayLike = (),
        label: ArrayLike | None = None,
        step: ArrayLike | None = None,
        *,
        steps_done: int = 0,
        first_index: int = 0,
    ) -> None:
        self.omega = omega_column(omega, first_index)
        self.label = optional_column("label", label, len(self.omega), MAX_LABEL, first_index)
        self.step = optional_column("step", step, len(self.omega), MAX_STEP, first_index)
        self.steps_done = whole_number("steps_done", steps_done, MAX_STEP)
        if self.step is None:
            return
        back = self.step[1:] < self.step[:-1]
        if np.count_nonzero(back):
            at = int(back.argmax()) + 1
            raise step_goes_back(first_index + at, int(self.step[at]), int(self.step[at - 1]))
        if 0 < self.steps_done < self.step[-1]:
            raise InvalidInputError(
                f"steps_done is {self.steps_done}, before the last event's step, {self.step[-1]}", field="steps_done"
            )

    def __len__(self) -> int:
        return len(self.omega)

    def __getitem__(self, part: slice) -> Self:
        """Consecutive events. `steps_done` goes with the part that ends where the batch does."""
        if part.indices(len(self)) == (0, len(self), 1):
            return self
        return type(self)(
            self.omega[part],
            None if self.label is None else self.label[part],
            None if self.step is None else self.step[part],
            steps_done=self.steps_done if part.indices(len(self))[1] == len(self) else 0,
        )

    def __repr__(self) -> str:
        return f"EventBatch({self.omega!r}, label={self.label!r}, step={self.step!r}, steps_done={self.steps_done})"

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        """The events of consecutive batches, as one."""
        if len(batches) == 1:
            return batches[0]
        step = join_columns([batch.step for batch in batches])
        steps_done = max((batch.steps_done for batch in batches), default=0)
        return cls(
            np.concatenate([np.empty(0), *(batch.omega for batch in batches)]),
            join_columns([batch.label for batch in batches]),
            step,
            steps_done=steps_done if step is None or steps_done >= step[-1] else 0,
        )


def join_columns(columns: Sequence[NDArray[Any] | None]) -> NDArray[Any] | None:
    present = [column for column in columns if column is not None]
    return np.concatenate(present) if present else None


def bad_event(field: str, index: int, problem: str) -> InvalidInputError:
    return InvalidInputError(f"{field} at index {index} {problem}", field=field, index=index)


def step_goes_back(index: int, step: int, previous: int) -> InvalidInputError:
    return bad_event("step", index, f"goes back from {previous} to {step}; count steps from the start of the chain")


def bad_omega(index: int, omega: float) -> InvalidInputError:
    if np.isnan(omega):
        return bad_event("omega", index, "is NaN; report accepted transitions only")
    if np.isinf(omega):
        return bad_event("omega", index, "is infinite; it must be a finite number")
    return bad_event(
        "omega", index, f"is {omega:g}, beyond ±{MAX_OMEGA:g}, so sums of its sixth power could overflow; rescale it"
    )


def largest(column: NDArray[Any]) -> Any:
    """The greatest value: NaN if any is NaN, and 0 if there is none. On a short column `max` is three times slower."""
    return column.item(column.argmax()) if len(column) else 0


def whole_number(field: str, value: int, most: int) -> int:
    if not isinstance(value, (int, Integral)) or not 0 <= int(value) <= most:
        raise InvalidInputError(f"{field} is {value!r}; it must be a whole number from 0 to {most}", field=field)
    return int(value)


def omega_column(values: ArrayLike, first_index: int) -> NDArray[np.float64]:
    column = _numbers("omega", values).astype(np.float64)
    # Written so that NaN fails the comparison.
    if not largest(np.abs(column)) <= MAX_OMEGA:
        at = int(np.argmin(np.abs(column) <= MAX_OMEGA))
        raise bad_omega(first_index + at, float(column[at]))
    column.setflags(write=False)
    return column


def real_column(field: str, values: ArrayLike, most: float, first_index: int) -> NDArray[np.float64]:
    column = _numbers(field, values).astype(np.float64)
    # Written so that NaN fails the comparison.
    if not (good := np.abs(column) <= most).all():
        at = int(good.argmin())
        raise bad_event(field, first_index + at, f"is {column[at]:g}; it must be a finite number within ±{most:g}")
    column.flags.writeable = False
    return column


def optional_column(
    field: str, values: ArrayLike | None, length: int, most: int, first_index: int
) -> NDArray[np.int64] | None:
    """A column of whole numbers beside omega. With no events there is no column."""
    if values is None:
        return None
    column = whole_column(field, values, 0, most, first_index)
    if len(column) != length:
        raise InvalidInputError(
            f"the columns are ragged: {field} has {len(column)} values and omega has {length}", field=field
        )
    return column if length else None


def whole_column(field: str, values: ArrayLike, least: int, most: int, first_index: int) -> NDArray[np.int64]:
    given = _numbers(field, values)
    if len(given) and (given.dtype.kind == "f" or given.item(given.argmin()) < least or largest(given) > most):
        good = (given >= least) & (given <= most) & (given == np.floor(given))
        if not good.all():
            at = int(good.argmin())
            raise bad_event(
                field, first_index + at, f"is {given[at]}; it must be a whole number from {least} to {most}"
            )
    column = given.astype(np.int64)
    column.setflags(write=False)
    return column


def _numbers(field: str, values: ArrayLike) -> NDArray[Any]:
    if type(values) is not np.ndarray and isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise InvalidInputError(f"{field} has masked values; leave those rows out, or fill them in", field=field)
    try:
        column = np.asarray(values)
    except ValueError as error:
        raise InvalidInputError(f"{field} must be one column of numbers: {error}", field=field) from None
    if column.ndim != 1 or column.dtype.kind not in "iuf":
        raise InvalidInputError(
            f"{field} must be one column of real numbers, not {column.dtype} of shape {column.shape}", field=field
        )
    return column


#: The columns that have a value for each event, and those that have one for each group.
EVENT_COLUMNS = ("omega", "label", "step", "weight")
GROUP_COLUMNS = ("size", "depth", "shots", "start", "energy", "pair")
#: The column that has a value for each step of each group.
BY_STEP = "energy_by_step"
#: In a table, the column of an observable is named by this and the observable's name.
OBSERVABLE_PREFIX = "observable:"
# What a batch that lacks one of these columns has there, when it is joined to one that has it.
_ABSENT: dict[str, Any] = {"weight": 1.0, "start": "", "energy": np.nan, "pair": 0}


class GroupBatch:
    """Complete groups of an ensemble. A batch that exists is valid in itself, and cannot be changed.

    A group is one shot, or all the shots from one start that share one drawn schedule. Groups are independent, unless
    `pair` says otherwise. Groups with no event belong in the record too, and groups must not be ordered by their
    outcomes.

    Args:
        omega: The events of the first group, then those of the second, and so on.
        label: The jump label of each event.
        step: The step within its shot that each came at, from 1 to the group's depth, in any order.
        size: The number of events in each group.
        depth: The steps in each group's shots, or one number for all.
        shots: The shots in each group, or one number for all.
        start: The name of each group's starting state, or one name for all.
        energy: The energy measured at the end of each group's shots, as their mean. NaN or None is no measurement.
        weight: How many events each one stands for. It may be any number, as after a correction for misreading.
        observables: By name, what else was measured at the end of each group's shots, as their mean. Every group of a
            run has the same names.
        energy_by_step: The energy after each of the steps 1 to `depth`, as the mean over a group's shots. Give a row
            for each group, or those rows end to end, which is how the batch holds them. Every group of a run has
            them, or none does. A group with no `energy` takes the last value of its row.
        pair: Neighbouring groups with the same number above 0 ran the same schedule in the same job, each from its own
            start. A pair may also have groups of half the depth, which ran the second half of that schedule.
        first_index: The index that error messages give to the first group.

    >>> batch = GroupBatch([0.3, -1.2, 0.1], step=[7, 40, 12], size=[2, 0, 1], depth=64)
    >>> len(batch), batch[1:].omega
    (3, array([0.1]))
    """

    __slots__ = (
        "_ends",
        "depth",
        "energy",
        "energy_by_step",
        "label",
        "observables",
        "omega",
        "pair",
        "shots",
        "size",
        "start",
        "step",
        "weight",
    )

    def __init__(
        self,
        omega: ArrayLike = (),
        label: ArrayLike | None = None,
        step: ArrayLike | None = None,
        *,
        size: ArrayLike = (),
        depth: ArrayLike = (),
        shots: ArrayLike = 1,
        start: ArrayLike | None = None,
        energy: ArrayLike | None = None,
        weight: ArrayLike | None = None,
        observables: Mapping[str, ArrayLike] | None = None,
        energy_by_step: ArrayLike | Sequence[ArrayLike] | None = None,
        pair: ArrayLike | None = None,
        first_index: int = 0,
    ) -> None:
        self.size = whole_column("size", size, 0, MAX_BATCH_EVENTS, first_index)
        self.depth, self.shots = (
            whole_column(field, [values] * len(self) if np.isscalar(values) else values, 1, most, first_index)  # type: ignore[arg-type]
            for field, values, most in (("depth", depth, MAX_STEP), ("shots", shots, MAX_GROUP_SHOTS))
        )
        self.start = _names(start, len(self))
        self.energy = _energies(energy, len(self), first_index)
        self.pair = _pair_numbers(pair, len(self), first_index)
        self.observables = _observables(observables, len(self), first_index)
        for field in GROUP_COLUMNS:
            if (column := getattr(self, field)) is not None and len(column) != len(self):
                raise InvalidInputError(
                    f"the columns are ragged: {field} has {len(column)} values and size has {len(self)}", field=field
                )
        self.energy_by_step = _energies_by_step(energy_by_step, self.depth, first_index)
        if (last := self._last_energies()) is not None:
            self.energy = last if self.energy is None else np.where(np.isnan(self.energy), last, self.energy)
            self.energy.flags.writeable = False
        self._ends = np.concatenate([[0], self.size.cumsum()])
        try:
            self._take_events(omega, label, step, weight)
        except InvalidInputError as error:
            if error.index is None:
                raise
            raise self.blame_group(error, first_index) from None

    def _last_energies(self) -> NDArray[np.float64] | None:
        return None if self.energy_by_step is None else self.energy_by_step[self.depth.cumsum() - 1]

    def _take_events(
        self, omega: ArrayLike, label: ArrayLike | None, step: ArrayLike | None, weight: ArrayLike | None
    ) -> None:
        self.omega = omega_column(omega, 0)
        if len(self.omega) != self._ends[-1]:
            raise InvalidInputError(
                f"the columns are ragged: the sizes add up to {self._ends[-1]}, and omega has {len(self.omega)} values",
                field="size",
            )
        self.label = optional_column("label", label, len(self.omega), MAX_LABEL, 0)
        steps = optional_column("step", () if step is None else step, len(self.omega), MAX_STEP, 0)
        self.step = self.size[:0] if steps is None else steps
        self.weight = (
            None if weight is None or not len(self.omega) else real_column("weight", weight, MAX_GROUP_SHOTS, 0)
        )
        if self.weight is not None and len(self.weight) != len(self.omega):
            raise InvalidInputError(
                f"the columns are ragged: weight has {len(self.weight)} values and omega has {len(self.omega)}",
                field="weight",
            )
        depths = self.depth.repeat(self.size)
        if (outside := (self.step < 1) | (self.step > depths)).any():
            at = int(outside.argmax())
            raise bad_event("step", at, f"is {self.step[at]}; steps run from 1 to the group's depth, {depths[at]}")

    def blame_group(self, error: InvalidInputError, first_index: int) -> InvalidInputError:
        """An error about an event of this batch, restated for the group that holds it."""
        assert error.index is not None
        group = min(int(self._ends.searchsorted(error.index, side="right")), len(self)) - 1
        place = f"of event {error.index - self._ends[group]} in group {first_index + group}"
        message = str(error).replace(f"at index {error.index}", place, 1)
        return InvalidInputError(message, field=error.field, index=first_index + group)

    def hashes(self) -> NDArray[np.uint64]:
        """For each group, a hash of the omegas and steps of its events, whatever their order."""
        return self._hashes(None)

    def _outcome_hashes(self) -> NDArray[np.uint64]:
        """As `hashes`, with the weights. Where every round has an event, only they depend on what was measured."""
        return self._hashes(self.weight)

    def _hashes(self, weight: NDArray[np.float64] | None) -> NDArray[np.uint64]:
        marks = mix(self.omega.view(np.uint64)) + self.step.astype(np.uint64)
        if weight is not None:
            # A weight of 1 is the same as none.
            marks = np.where(weight == 1, marks, mix(marks) + weight.view(np.uint64))
        events = mix(marks)
        running = np.concatenate([np.zeros(1, np.uint64), events.cumsum()])
        return mix(np.diff(running[self._ends]))

    def __len__(self) -> int:
        """The number of groups."""
        return len(self.size)

    def __getitem__(self, part: slice) -> Self:
        """Consecutive groups."""
        start, end, stride = part.indices(len(self))
        if stride != 1:
            raise InvalidInputError("a slice of groups must be consecutive; choose others with `where`")
        events = slice(self._ends[start], self._ends[max(start, end)])
        if (start, end) == (0, len(self)):
            return self
        steps = None if self.energy_by_step is None else slice(self.depth[:start].sum(), self.depth[:end].sum())
        return self._select(part, events, steps)

    def _select(self, groups: Any, events: Any, steps: Any) -> Self:
        """Each argument is a slice, a mask or places, for the columns that have a value for each of those."""
        index = dict.fromkeys(GROUP_COLUMNS, groups) | dict.fromkeys(EVENT_COLUMNS, events) | {BY_STEP: steps}
        # Copies, since a view would keep the whole batch in memory.
        columns = {name: column[index[name]].copy() for name, column in self.columns.items()}
        return self._of_valid(columns, {name: column[groups].copy() for name, column in self.observables.items()})

    @classmethod
    def _of_valid(cls, columns: dict[str, Any], observables: dict[str, NDArray[np.float64]]) -> Self:
        """From whole groups of other batches, which need no second check. A column that says nothing is dropped."""
        if not len(columns["size"]):
            return cls()
        unused = [] if len(columns["omega"]) else ["label", "weight"]
        unused += [name for name in ("start", "energy", "pair") if name in columns and _is_absent(name, columns[name])]
        batch = object.__new__(cls)
        for column in (*columns.values(), *observables.values()):
            column.flags.writeable = False
        for name in (*EVENT_COLUMNS, *GROUP_COLUMNS, BY_STEP):
            setattr(batch, name, None if name in unused else columns.get(name))
        batch.observables, batch._ends = observables, np.concatenate([[0], batch.size.cumsum()])
        return batch

    def __repr__(self) -> str:
        parts = self.columns | ({"observables": self.observables} if self.observables else {})
        return f"GroupBatch({', '.join(f'{name}={column!r}' for name, column in parts.items())})"

    @property
    def columns(self) -> dict[str, Any]:
        """The columns that the batch has, by name. Those of its `observables` are not among them."""
        names = (*EVENT_COLUMNS, *GROUP_COLUMNS, BY_STEP)
        return {name: column for name in names if (column := getattr(self, name)) is not None}

    def replace(self, **columns: Any) -> Self:
        """A copy with some columns changed, as in `batch.replace(start="hot")`."""
        fields: dict[str, Any] = self.columns | {"observables": self.observables} | columns
        last = self._last_energies()
        if columns.get(BY_STEP) is not None and last is not None and (last == self.energy).all():
            # The energies came from the old rows, so they go with them.
            fields["energy"] = columns.get("energy")
        return type(self)(**fields)

    def where(self, chosen: NDArray[np.bool_]) -> Self:
        """Some of its groups, by a mask."""
        if chosen.dtype != bool or chosen.shape != self.size.shape:
            raise InvalidInputError(f"the mask needs True or False for each of the {len(self):,} groups")
        steps = None if self.energy_by_step is None else chosen.repeat(self.depth)
        return self._select(chosen, chosen.repeat(self.size), steps)

    def _in_order(self, groups: NDArray[np.int64]) -> Self:
        """The groups at these places."""

        def places(lengths: NDArray[np.int64]) -> NDArray[np.int64]:
            """In a column that has this many values for each group."""
            shifts = lengths.cumsum()[groups] - lengths[groups].cumsum()
            return np.asarray(np.arange(lengths[groups].sum()) + shifts.repeat(lengths[groups]))

        return self._select(groups, places(self.size), None if self.energy_by_step is None else places(self.depth))

    @classmethod
    def paired(cls, batches: Sequence[Self], first_pair: int = 1) -> Self:
        """Batches whose groups ran the same schedules in the same order, as one with each pair's groups side by side.

        >>> hot, cold = (GroupBatch(size=[0, 0], depth=8, start=start) for start in ("hot", "cold"))
        >>> both = GroupBatch.paired([hot, cold])
        >>> both.start.tolist(), both.pair.tolist()
        (['hot', 'cold', 'hot', 'cold'], [1, 1, 2, 2])
        """
        lengths = [len(batch) for batch in batches]
        if len(set(lengths)) != 1:
            raise InvalidInputError(f"paired batches need as many groups each, and these have {lengths}", field="pair")
        pair, member = np.indices((lengths[0], len(batches))).reshape(2, -1)
        return cls.join(batches)._in_order(member * lengths[0] + pair).replace(pair=first_pair + pair)

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        """The groups of consecutive batches, as one."""
        if len(batches) == 1:
            return batches[0]
        columns: dict[str, Any] = {
            name: np.concatenate([np.empty(0, np.int64), *(getattr(batch, name) for batch in batches)])
            for name in ("omega", "step", "size", "depth", "shots")
        }
        for name, absent in _ABSENT.items():
            parts = [getattr(batch, name) for batch in batches]
            if any(part is not None for part in parts):
                lengths = (len(batch.omega) if name in EVENT_COLUMNS else len(batch) for batch in batches)
                filled = [np.full(n, absent) if part is None else part for part, n in zip(parts, lengths, strict=True)]
                columns[name] = np.concatenate(filled)
        by_step = [batch.energy_by_step for batch in batches if len(batch)]
        for rows in by_step:
            check_same_by_step(by_step[0] is not None, rows is not None, "some groups")
        if (joined := join_columns(by_step)) is not None:
            columns[BY_STEP] = joined
        measured = [batch.observables for batch in batches if len(batch)] or [{}]
        for each in measured:
            check_same_observables(tuple(measured[0]), tuple(each), "some groups")
        observables = {name: np.concatenate([each[name] for each in measured]) for name in measured[0]}
        if (labels := join_columns([batch.label for batch in batches])) is not None:
            # Some of the batches may lack the labels.
            columns["label"] = optional_column("label", labels, len(columns["omega"]), MAX_LABEL, 0)
        return cls._of_valid(columns, observables)


def _is_absent(name: str, column: NDArray[Any]) -> bool:
    return bool((np.isnan(column) if name == "energy" else column == _ABSENT[name]).all())


def observable_columns(batch: "Batch") -> dict[str, NDArray[np.float64]]:
    """A batch's observables, under the names that they have in a table. A chain has none."""
    observables = batch.observables if isinstance(batch, GroupBatch) else {}
    return {OBSERVABLE_PREFIX + name: values for name, values in observables.items()}


def check_same_observables(expected: Sequence[str], given: Sequence[str], groups: str) -> None:
    """Refuse some groups, as a message calls them, whose observables are not those of the groups before."""
    if odd := sorted(set(expected) ^ set(given)):
        problem = "lack" if odd[0] in expected else "have"
        earlier = "have" if odd[0] in expected else "lack"
        raise InvalidInputError(
            f"{groups} {problem} the observable {odd[0]!r}, which earlier groups {earlier}; give it for all or none",
            field="observables",
        )


def check_same_by_step(expected: bool, given: bool, groups: str) -> None:
    """Refuse some groups, as a message calls them, that have energies by step where those before lack them, or not."""
    if expected != given:
        problem, earlier = ("have", "lack") if given else ("lack", "have")
        raise InvalidInputError(
            f"{groups} {problem} energy_by_step, which earlier groups {earlier}; give it for all or none", field=BY_STEP
        )


def _energies_by_step(given: Any, depth: NDArray[np.int64], first_index: int) -> NDArray[np.float64] | None:
    if given is None:
        return None
    if (too_deep := depth > MAX_BATCH_EVENTS).any():
        at = int(too_deep.argmax())
        problem = f"would have {depth[at]:,} values, and a message holds {MAX_BATCH_EVENTS:,}; give only the energy"
        raise _bad_row(first_index + at, problem)
    column = _numbers(BY_STEP, _end_to_end(given, depth, first_index)).astype(np.float64)
    if len(column) != depth.sum():
        raise InvalidInputError(
            f"energy_by_step has {len(column):,} values, and the depths add up to {depth.sum():,}; {_EACH_STEP}",
            field=BY_STEP,
        )
    # Written so that NaN fails the comparison.
    if not (good := np.abs(column) <= MAX_OMEGA).all():
        at = int(good.argmin())
        group = int(depth.cumsum().searchsorted(at, side="right"))
        step = at - depth[:group].sum() + 1
        problem = f"is {column[at]:g} after step {step}; it must be a finite number within ±{MAX_OMEGA:g}"
        raise _bad_row(first_index + group, problem)
    column.flags.writeable = False
    return column if len(depth) else None


_EACH_STEP = "give the energy after each of the steps 1 to depth, and not that of the start"


def _end_to_end(given: Any, depth: NDArray[np.int64], first_index: int) -> Any:
    """Rows as one column. What is not rows is returned as it is."""
    if not isinstance(given, list | tuple):
        given = np.asanyarray(given)
        if not given.ndim:
            return given
    if not len(given) or np.isscalar(given[0]):
        return given
    if len(given) != len(depth):
        raise InvalidInputError(f"energy_by_step has {len(given):,} rows for {len(depth):,} groups", field=BY_STEP)
    if isinstance(given, np.ndarray) and given.ndim == 2 and (depth == given.shape[1]).all():
        return given.ravel()
    rows = [_numbers(BY_STEP, row) for row in given]
    for at, row in enumerate(rows):
        if len(row) != depth[at]:
            raise _bad_row(first_index + at, f"has {len(row):,} values, and its depth is {depth[at]:,}; {_EACH_STEP}")
    return np.concatenate(rows)


def _bad_row(group: int, problem: str) -> InvalidInputError:
    return InvalidInputError(f"energy_by_step of group {group} {problem}", field=BY_STEP, index=group)


def _observables(
    given: Mapping[str, ArrayLike] | None, groups: int, first_index: int
) -> dict[str, NDArray[np.float64]]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InvalidInputError("observables must map names to a value for each group", field="observables")
    check_observable_names(list(given))
    columns = {}
    for name in sorted(given):
        try:
            columns[name] = real_column(f"the observable {name!r}", given[name], MAX_OMEGA, first_index)
        except InvalidInputError as error:
            raise InvalidInputError(str(error), field="observables", index=error.index) from None
        if len(columns[name]) != groups:
            raise InvalidInputError(
                f"the columns are ragged: {name!r} has {len(columns[name])} values and size has {groups}",
                field="observables",
            )
    return columns if groups else {}


def _names(start: ArrayLike | None, groups: int) -> NDArray[np.str_] | None:
    """Empty text is no name."""
    if start is None or not groups:
        return None
    names: NDArray[Any] = np.full(groups, start) if isinstance(start, str) else np.array(start)
    if names.dtype.kind == "O" and all(isinstance(name, str) for name in names.flat):
        names = names.astype(str)
    if names.ndim != 1 or names.dtype.kind != "U":
        raise InvalidInputError("start must be a name, or one for each group", field="start")
    names.flags.writeable = False
    return names if (names != "").any() else None


def _pair_numbers(pair: ArrayLike | None, groups: int, first_index: int) -> NDArray[np.int64] | None:
    """One number stands for all. A column of zeros is no column."""
    if pair is None:
        return None
    column = whole_column("pair", np.full(groups, pair) if np.isscalar(pair) else pair, 0, MAX_PAIR, first_index)
    return column if column.any() or len(column) != groups else None


def _energies(energy: ArrayLike | None, groups: int, first_index: int) -> NDArray[np.float64] | None:
    if energy is None or not groups:
        return None
    try:
        if type(energy) is np.ndarray:
            given: NDArray[np.float64] = np.array(energy, float, ndmin=1)
        else:
            given = np.ma.filled(np.ma.array(energy, float, ndmin=1, copy=True), np.nan)
    except (TypeError, ValueError):
        raise InvalidInputError("energy must be one column of real numbers", field="energy") from None
    real_column("energy", np.where(np.isnan(given), 0, given), MAX_OMEGA, first_index)
    given.flags.writeable = False
    return None if np.isnan(given).all() else given


#: What a run takes. Its length and its slices count events for a chain, and groups for an ensemble.
Batch = EventBatch | GroupBatch


def join(batches: Sequence[Batch]) -> Batch:
    """One or more consecutive batches of one kind, as one."""
    return type(batches[0]).join(batches)  # type: ignore[arg-type]


def load(batch: Batch) -> int:
    """What a batch weighs in a buffer: the number of its events, its groups and its `further_values`."""
    return len(batch.omega) + (len(batch) + further_values(batch) if isinstance(batch, GroupBatch) else 0)


def further_values(batch: Batch) -> int:
    """The number of a batch's observables' values and energies by step."""
    if not isinstance(batch, GroupBatch):
        return 0
    return len(batch) * len(batch.observables) + (0 if batch.energy_by_step is None else len(batch.energy_by_step))


def has_new_columns(batch: Batch) -> bool:
    """Whether a batch has a column that release 0.2 would pass over."""
    return bool(further_values(batch)) or getattr(batch, "pair", None) is not None


def head_within(batch: Batch, events: int, start: int = 0) -> int:
    """The length of the longest part from `start` on with at most this many events, groups and `further_values`.

    Each of the three is counted by itself. The length is at least 1.
    """
    if isinstance(batch, GroupBatch):
        groups = events // max(1, len(batch.observables))
        if batch.energy_by_step is not None:
            values = batch.depth[start : start + groups] + len(batch.observables)
            groups = int(values.cumsum().searchsorted(events, side="right"))
        return max(1, int(batch.size[start : start + groups].cumsum().searchsorted(events, side="right")))
    return max(1, min(len(batch) - start, events))


def in_parts(batch: Batch, events: int) -> Iterator[tuple[int, Batch]]:
    """A batch cut into parts that `head_within` allows, each with its index. There is at least one."""
    start = 0
    while True:
        end = start + head_within(batch, events, start)
        yield start, batch[start:end]
        if (start := end) >= len(batch):
            return


_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


def mix(values: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Each value with its bits spread over the whole word."""
    for shift in (32, 29):
        values = (values ^ (values >> np.uint64(shift))) * _GOLDEN_RATIO
    return values ^ (values >> np.uint64(32))
