"""A record's energies by step: from a column beside `step`, or from a matrix with a row for each group."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor_service.errors import InvalidInputError
from monitor_service.files.source import MOST_BYTES, too_large
from monitor_service.model.batches import BY_STEP
from monitor_service.records.cells import BadRowError, Chunk


def rows_with_energy(chunk: Chunk) -> NDArray[np.bool_]:
    none = np.zeros(len(chunk.lines), bool)
    return ~chunk.blank.get(BY_STEP, none) if BY_STEP in chunk.columns else none


def from_column(chunk: Chunk, starts: NDArray[np.int64], depth: NDArray[np.int64]) -> NDArray[np.float64] | None:
    """The energies of whole groups, end to end. A group's steps may come in any order, and several rows may share one.

    Args:
        starts: The first row of each group.
    """
    if not len(rows := np.flatnonzero(rows_with_energy(chunk))):
        return None
    if "step" not in chunk.columns:
        raise InvalidInputError("it has no column step, which energy_by_step needs")
    group, step = starts.searchsorted(rows, side="right") - 1, chunk.columns["step"][rows]
    # An empty cell holds 0.
    if not (is_valid := (step >= 1) & (step <= depth[group]) & (step == np.floor(step))).all():
        at = int(is_valid.argmin())
        raise BadRowError(
            chunk.lines[rows[at]],
            f"energy_by_step needs a step from 1 to the group's depth, {depth[group[at]]}; "
            "the energy of a start goes in --starts",
        )
    order = np.lexsort((step, group))
    rows, group, step = rows[order], group[order], step[order]
    energy = chunk.columns[BY_STEP][rows]
    if not (is_finite := np.isfinite(energy)).all():
        at = int(is_finite.argmin())
        raise BadRowError(chunk.lines[rows[at]], f"energy_by_step is {energy[at]}; it must be a finite number")
    is_repeat = np.concatenate([[False], (group[1:] == group[:-1]) & (step[1:] == step[:-1])])
    if (differs := is_repeat & (energy != np.roll(energy, 1))).any():
        raise BadRowError(
            chunk.lines[rows[differs.argmax()]],
            "energy_by_step differs from that of an earlier row of this step; give the mean over the group's shots",
        )
    if (is_short := np.bincount(group[~is_repeat], minlength=len(depth)) < depth).any():
        at = int(is_short.argmax())
        given = step[~is_repeat & (group == at)]
        missing = 1 + np.count_nonzero(given == np.arange(1, len(given) + 1))
        raise BadRowError(
            chunk.lines[starts[at]],
            f"this group has no energy_by_step for step {missing} of {depth[at]}; "
            "a step with no event needs a row too, with omega empty",
        )
    return np.asarray(energy[~is_repeat])


class EnergyMatrix:
    """A row for each group of the file, in order. NaN fills a row beyond its group's depth."""

    def __init__(self, array: NDArray[Any]) -> None:
        if len(array.shape) != 2 or array.dtype.kind not in "iuf":
            raise InvalidInputError(
                "energy_by_step must be a column as long as omega, or real numbers with a row for each group; "
                f"it is {array.dtype!s:.40} of shape {array.shape}"
            )
        self._array = array
        self._taken, self._last_id = 0, -np.inf

    def take(self, chunk: Chunk, starts: NDArray[np.int64], depth: NDArray[np.int64]) -> NDArray[np.float64]:
        """The energies of the next groups, end to end. The arguments are as for `from_column`."""
        ids, (count, width) = chunk.columns["group"][starts], self._array.shape
        if (goes_back := np.diff(ids, prepend=self._last_id) <= 0).any():
            raise BadRowError(
                chunk.lines[starts[goes_back.argmax()]],
                "group goes back, so it is unclear which row of energy_by_step is whose; sort the rows by group",
            )
        first, self._taken, self._last_id = self._taken, self._taken + len(ids), ids[-1]
        if self._taken > count:
            raise self._miscounted("more")
        if 8 * len(ids) * width > MOST_BYTES:
            raise too_large(MOST_BYTES)
        rows: NDArray[np.float64] = np.ma.filled(np.ma.array(self._array[first : self._taken], float), np.nan)
        is_within = np.arange(width) < depth[:, None]
        if (is_odd := (depth > width) | (~np.isnan(rows) & ~is_within).any(axis=1)).any():
            at = int(is_odd.argmax())
            raise BadRowError(
                chunk.lines[starts[at]],
                f"this group's depth is {depth[at]}, and its row of energy_by_step has "
                f"{np.count_nonzero(~np.isnan(rows[at]))} values; give one after each step, and none for the start",
            )
        return rows[is_within]

    def check_all_taken(self) -> None:
        if self._taken < self._array.shape[0]:
            raise self._miscounted(f"{self._taken:,}")

    def _miscounted(self, groups: str) -> InvalidInputError:
        return InvalidInputError(
            f"energy_by_step has {self._array.shape[0]:,} rows, and there are {groups} groups; it needs a row for each "
            "group, and a group with no event needs a row in the other arrays, with omega and step NaN"
        )
