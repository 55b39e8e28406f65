"""From a point's status to its row."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from numbers import Real
from typing import Any

from monitor_service import InvalidInputError, Reason, Status, WarningCode
from monitor_service.model.relaxation import NoFit

Row = dict[str, Any]

#: The reasons of a row that has no status.
FAILED, INTERRUPTED = "failed", "interrupted"
#: The `relaxation_reason` of a run that gives no curve to fit, such as a chain.
NO_CURVE = "no_curve"

TEXT_COLUMNS = ("reason", "warnings", "error", "relaxation_reason", "slower_observables")
COUNT_COLUMNS = ("sufficient_depth", "shots", "steps", "run_seed")
_FIRST_COLUMNS = ("reason", "met_goal", "sufficient_depth", "shots", "steps", "warnings", "error")
# The temperature is not called beta, which is commonly a parameter.
_NAMED_READINGS = {"energy": "energy", "beta_read": "temperature"}


def with_ends(name: str) -> tuple[str, str, str]:
    return name, f"{name}_low", f"{name}_high"


class RowLayout:
    """The columns of a sweep's results, none of which may have a parameter's name.

    Args:
        parameters: The names of the parameters.
        observables: The names of the observables that were asked for.
        errors: The shares of the first gap whose depths are wanted.
    """

    def __init__(self, parameters: Collection[str], observables: Iterable[str], errors: Any) -> None:
        self._depths = {f"depth_for_{error!r}": error for error in _checked_errors(errors)}
        self._asked = list(observables)
        readings = [*_NAMED_READINGS, *self._asked, "relaxation_time", *self._depths]
        self._columns = [*_FIRST_COLUMNS, *(column for name in readings for column in with_ends(name))]
        self._columns += ["relaxation_reason", "slower_observables", "run_seed"]
        if twice := [name for name, copies in Counter(self._columns).items() if copies > 1]:
            raise InvalidInputError(
                f"the rows would have two columns named {twice[0]!r}; give that observable another name",
                field="observables",
            )
        if taken := [name for name in parameters if name in self._columns]:
            raise InvalidInputError(
                f"the parameter {taken[0]!r} has the name of a column of results; give it another", field="points"
            )

    def without_status(self, parameters: Row, seed: int, reason: str, error: str | None = None) -> Row:
        known = {"reason": reason, "met_goal": False, "warnings": "", "error": error, "run_seed": seed}
        return parameters | dict.fromkeys(self._columns) | known

    def of_status(self, parameters: Row, seed: int, status: Status) -> Row:
        row = self.without_status(parameters, seed, str(status.reason))
        codes = dict.fromkeys(warning.code for warning in status.warnings)
        row |= {"met_goal": status.met_goal, "warnings": " ".join(codes)}
        row |= {"sufficient_depth": status.sufficient_depth, "shots": status.shots, "steps": status.steps}
        is_trapped = status.reason == Reason.TRAPPED
        row |= self._relaxation(status, is_trapped=is_trapped)
        # The mean over starts that disagree belongs to none of them.
        if is_trapped or (WarningCode.STARTS_DIFFER in codes and not status.met_goal):
            return row
        for column, field in _NAMED_READINGS.items():
            row |= _cells(column, getattr(status, field))
        for name, reading in sorted(status.observables.items()):
            column = name
            # The name of an observable that the sampler adds unasked was not known before the run.
            while name not in self._asked and row.keys() & with_ends(column):
                column += "_read"
            row |= _cells(column, reading)
        return row

    def _relaxation(self, status: Status, *, is_trapped: bool) -> Row:
        if (relaxation := status.relaxation) is None:
            return {"relaxation_reason": NO_CURVE}
        # The gap in energy may close in a run that another reading shows to be trapped.
        if relaxation.fit is None or is_trapped:
            return {"relaxation_reason": str(relaxation.reason or NoFit.STARTS_APART)}
        cells = _cells("relaxation_time", relaxation.time) | {"slower_observables": ", ".join(relaxation.slower)}
        for column, error in self._depths.items():
            cells |= _cells(column, relaxation.depth_for(error))
        return cells


def _cells(name: str, reading: Any) -> Row:
    values = (None, None, None) if reading is None else (reading.value, reading.low, reading.high)
    return {column: None if each is None else float(each) for column, each in zip(with_ends(name), values, strict=True)}


def _checked_errors(given: Any) -> Sequence[float]:
    errors = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(error, Real) and 0 < float(error) < 1 for error in errors):
        raise InvalidInputError(
            f"errors is {given!r:.60}; each is a share of the first gap, between 0 and 1", field="errors"
        )
    return [float(error) for error in errors]
