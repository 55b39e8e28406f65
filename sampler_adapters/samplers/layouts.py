"""A layout as a user gives it and as a run's tags keep it: lists of numbers, by name."""

import json
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from monitor_service import InvalidInputError
from monitor_service.limits import MAX_TAG_LENGTH
from sampler_adapters.physics.numerics import checked_qubits

Layout = dict[str, list[int]]


def read_layout(given: Any) -> Layout:
    """From a layout, or from a JSON file that has one, alone or under `layout` as `--json` prints it."""
    if isinstance(given, str | Path):
        try:
            given = json.loads(Path(given).read_bytes())
        except (OSError, ValueError) as error:
            raise InvalidInputError(f"cannot read the layout in {given}: {error}", field="layout") from None
        given = given.get("layout", given) if isinstance(given, dict) else given
    if not isinstance(given, Mapping):
        raise InvalidInputError(
            f"layout is {given!r:.60}; give another sampler's layout, or a file with what --dry-run --json prints",
            field="layout",
        )
    return {name: checked_qubits("layout", numbers) for name, numbers in given.items()}


def check_layout(layout: Layout, lengths: Mapping[str, int], backend: Any, avoid: Collection[int]) -> None:
    """Refuse a layout that has not lists of these lengths, or whose qubits cannot be used. `sites` are no qubits."""
    qubits = [qubit for name, numbers in layout.items() if name != "sites" for qubit in numbers]
    if (found := {name: len(numbers) for name, numbers in layout.items()}) != lengths:
        problem = f"has lists of the lengths {found}, and this sampler needs {dict(lengths)}"
    elif max(qubits) >= backend.num_qubits:
        problem = f"has qubit {max(qubits)}, and {backend.name} has the qubits 0 to {backend.num_qubits - 1}"
    elif len(set(qubits)) < len(qubits):
        problem = f"has qubit {max(qubits, key=qubits.count)} twice"
    elif avoided := sorted(set(qubits) & set(avoid)):
        problem = f"has qubit {avoided[0]}, which is to be avoided"
    elif "sites" in layout and max(layout["sites"]) >= lengths["spins"]:
        problem = f"has the site {max(layout['sites'])}, and the spins are 0 to {lengths['spins'] - 1}"
    else:
        return
    raise InvalidInputError(f"the layout {problem}", field="layout")


def layout_tags(layout: Layout) -> dict[str, str]:
    """JSON under `layout`, which goes on under `layout-2` and so on where one tag is too short."""
    text = json.dumps(layout, separators=(",", ":"), sort_keys=True)
    parts = [text[at : at + MAX_TAG_LENGTH] for at in range(0, len(text), MAX_TAG_LENGTH)]
    return {_tag(number): part for number, part in enumerate(parts, 1)}


def tagged_layout(tags: Mapping[str, str]) -> Layout | None:
    text = "".join(tags.get(_tag(number), "") for number in range(1, len(tags) + 1))
    try:
        return read_layout(json.loads(text)) if text else None
    except json.JSONDecodeError:
        raise InvalidInputError(f"the tag 'layout' is {text!r:.60}, which is no layout", field="layout") from None


def _tag(number: int) -> str:
    return "layout" if number == 1 else f"layout-{number}"
