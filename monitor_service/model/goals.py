"""The goals, each as a list of tests. `docs/theory/readings.md` has the same table. `rule.goals` makes the tests."""

from typing import Final, Literal, NamedTuple

#: The readings that have fields of their own in a status. Every other reading is among its `observables`.
NAMED_READINGS = ("temperature", "energy", "current")
#: In place of a reading's name: each of those others.
EVERY_OBSERVABLE = "*"


class Check(NamedTuple):
    """Names a test: a comparison, and the reading that it is made on."""

    comparison: Literal[
        "balanced", "at_target", "level", "same", "at_rest", "closed", "no_leak", "labels", "weak_labels"
    ]
    reading: str

    @property
    def needs_starts(self) -> bool:
        """Whether a run with one start skips the test."""
        return self.comparison in ("same", "closed", "no_leak")


BALANCED = Check("balanced", "balance")
AT_TEMPERATURE = Check("at_target", "temperature")
LEVEL_CURRENT = Check("level", "current")
SAME_ENERGY = Check("same", "energy")
CLOSED_LEDGER = Check("closed", "energy")
NO_LEAK = Check("no_leak", "energy")
SAME_OBSERVABLES = Check("same", EVERY_OBSERVABLE)
ENERGY_AT_REST = Check("at_rest", "energy")
OBSERVABLES_AT_REST = Check("at_rest", EVERY_OBSERVABLE)
LABELS_AT_TEMPERATURE = Check("labels", "temperature")
WEAK_LABELS = Check("weak_labels", "temperature")
_STARTS_FORGOTTEN = (SAME_ENERGY, SAME_OBSERVABLES, CLOSED_LEDGER)
_AT_REST = (ENERGY_AT_REST, OBSERVABLES_AT_REST)


class Goal(NamedTuple):
    """What a run must show before it stops.

    Attributes:
        reason: The reason of a run that meets the goal.
        lead: The test that the goal is named for. It must pass.
        must_pass: The tests that must pass too.
        must_not_fail: The tests that must only not clearly fail.
        noted: Tests that have no say in the stop, and whose findings are reported with it.
        otherwise: The goal that ends a run with several starts, once its tests have ruled this goal out.
    """

    reason: str
    lead: Check
    must_pass: tuple[Check, ...] = _STARTS_FORGOTTEN
    must_not_fail: tuple[Check, ...] = _AT_REST
    noted: tuple[Check, ...] = ()
    otherwise: "Goal | None" = None

    @property
    def tests_balance(self) -> bool:
        """Whether the paper's rule judges the run. It then has checkpoints with radii, and takes no weights."""
        return self.lead == BALANCED

    @property
    def tests_temperature(self) -> bool:
        return self.lead == AT_TEMPERATURE

    @property
    def has_target(self) -> bool:
        """Whether the record is compared with equilibrium. If not, it is compared between depths and starts."""
        return self.tests_balance or self.tests_temperature


_STEADY = Goal("steady", LEVEL_CURRENT, must_not_fail=(*_AT_REST, WEAK_LABELS), noted=(AT_TEMPERATURE,))
GOALS = {
    "balance": Goal("converged", BALANCED),
    "temperature": Goal(
        "converged",
        AT_TEMPERATURE,
        (*_STARTS_FORGOTTEN, NO_LEAK),
        (*_AT_REST, LABELS_AT_TEMPERATURE),
        otherwise=_STEADY,
    ),
    "steady": _STEADY,
}
DEFAULT_GOAL: Final = "balance"
_UNKNOWN = Goal("converged", Check("level", ""))


def goal_named(name: object) -> Goal:
    """A newer monitor may report a goal that this release lacks. Such a goal has none of the properties above."""
    return GOALS.get(str(name), _UNKNOWN)


def scope_of(
    goal: Goal, rule: str, resolution: float | None, *, compares_energies: bool = False
) -> dict[str, tuple[str, ...]]:
    """The fields `tested` and `untested` of a status: what a stop would rest on, and what it would leave open."""
    lead = "precision" if rule == "volume" else goal.lead.reading
    open_points = {
        "traps": not compares_energies,
        "temperature": not goal.has_target,
        "beta": goal.has_target and resolution == 0,
    }
    return {
        "tested": (lead, "energy") if compares_energies else (lead,),
        "untested": tuple(name for name, is_open in open_points.items() if is_open),
    }
