"""Events, as the columns that every layer passes on."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from monitor_service.errors import InvalidInputError
from monitor_service.limits import MAX_LABEL, MAX_OMEGA, MAX_STEP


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
        if back.any():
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


def join_columns(columns: Sequence[NDArray[np.int64] | None]) -> NDArray[np.int64] | None:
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


def whole_number(field: str, value: int, most: int) -> int:
    if not isinstance(value, Integral) or not 0 <= int(value) <= most:
        raise InvalidInputError(f"{field} is {value!r}; it must be a whole number from 0 to {most}", field=field)
    return int(value)


def omega_column(values: ArrayLike, first_index: int) -> NDArray[np.float64]:
    column = _numbers("omega", values).astype(np.float64)
    # Written so that NaN fails the comparison.
    if len(column) and not np.maximum.reduce(np.abs(column)) <= MAX_OMEGA:
        at = int(np.argmin(np.abs(column) <= MAX_OMEGA))
        raise bad_omega(first_index + at, float(column[at]))
    column.flags.writeable = False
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
    if len(given) and (given.dtype.kind == "f" or int(given.min()) < least or int(given.max()) > most):
        good = (given >= least) & (given <= most) & (given == np.floor(given))
        if not good.all():
            at = int(good.argmin())
            raise bad_event(
                field, first_index + at, f"is {given[at]}; it must be a whole number from {least} to {most}"
            )
    column = given.astype(np.int64)
    column.flags.writeable = False
    return column


def _numbers(field: str, values: ArrayLike) -> NDArray[Any]:
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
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
