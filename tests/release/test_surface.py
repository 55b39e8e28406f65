"""A program that was written against the release keeps working."""

import json

import pytest

from tests.release import surface

RELEASE = json.loads(surface.RELEASED.read_text())


def breaks(old, new):
    """The ways in which a call that fitted the old parameters could fail, or mean something else, with the new."""
    found = []
    old_positions, new_positions = ([name for name, by_position, _ in each if by_position] for each in (old, new))
    if new_positions[: len(old_positions)] != old_positions:
        found.append(f"the positions {old_positions} are now {new_positions}")
    old_defaults, new_defaults = ({name: default for name, _, default in each} for each in (old, new))
    for name, default in old_defaults.items():
        if name not in new_defaults:
            found.append(f"{name} is gone")
        elif default not in ("required", new_defaults[name]):
            found.append(f"the default of {name} was {default}, and is {new_defaults[name]}")
    found += [
        f"{name} is new and required" for name in new_defaults.keys() - old_defaults if new_defaults[name] == "required"
    ]
    return found


@pytest.mark.parametrize("name", RELEASE["names"])
def test_a_released_name_takes_the_same_calls(name):
    now = surface.describe(name)
    for member, then in RELEASE["names"][name].items():
        assert member in now
        if isinstance(then, list):
            assert breaks(then, now[member]) == [], member
        elif then is not None:
            assert now[member] == then


def test_every_released_flag_remains():
    now = surface.flags()
    assert {command: set(flags) - set(now[command]) for command, flags in RELEASE["flags"].items()} == {
        command: set() for command in RELEASE["flags"]
    }


def test_every_released_route_and_metric_remains():
    now = surface.served()
    for route, keys in RELEASE["routes"].items():
        assert set(keys) <= set(now["routes"][route]), route
    assert RELEASE["metrics"].items() <= now["metrics"].items()


@pytest.mark.parametrize(
    "new",
    [
        [["b", True, "1"], ["a", True, "required"]],
        [["a", True, "required"]],
        [["a", True, "required"], ["b", True, "2"]],
        [["a", True, "required"], ["b", False, "1"]],
        [["a", True, "required"], ["b", True, "1"], ["c", False, "required"]],
    ],
)
def test_the_comparison_notices_a_break(new):
    assert breaks([["a", True, "required"], ["b", True, "1"]], new)
