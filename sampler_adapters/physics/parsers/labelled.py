"""From Paulis on another library's qubits, which may be numbers, places on a grid or names, to a Hamiltonian."""

import logging
import re
from collections.abc import Hashable, Iterable
from numbers import Integral, Real
from typing import Any

from monitor_service import InvalidInputError
from sampler_adapters.physics.numerics import MOST_QUBITS
from sampler_adapters.physics.operators.hamiltonian import Hamiltonian
from sampler_adapters.physics.operators.paulis import without_projectors

#: Tells which qubit order was taken, and what was left unread. The commands show it.
order_log = logging.getLogger("sampler_adapters.order")
_MOST_NAMED = 20


def from_labelled(
    terms: Iterable[tuple[Iterable[tuple[Hashable, str]], complex]], idle: Iterable[Hashable] = ()
) -> Hamiltonian:
    """Qubits that are numbered from 0 keep their numbers. Any others are sorted, and numbered so.

    A letter is a Pauli's, or one of `PROJECTORS`.
    """
    listed = [(dict(word), coefficient) for word, coefficient in terms]
    labels: set[Any] = {label for word, _ in listed for label in word} | set(idle)
    are_numbered = all(isinstance(label, Integral) and int(label) >= 0 for label in labels)
    if are_numbered:
        numbers = {label: int(label) for label in labels}
        order_log.info("Qubits keep their numbers. In strings and bits, qubit 0 is the last letter.")
    else:
        ordered = sorted(labels, key=_cirq_order)
        numbers = {label: number for number, label in enumerate(ordered)}
        order_log.warning("Qubits 0, 1, … are, in that order: %.300s", ", ".join(map(str, ordered)))
    if (width := 1 + max(numbers.values(), default=0)) > MOST_QUBITS:
        raise InvalidInputError(f"it reaches qubit {width - 1:,}; the limit is {MOST_QUBITS:,}", field="hamiltonian")
    numbered = [("".join(word.values()), [numbers[label] for label in word], size) for word, size in listed]
    made = Hamiltonian(without_projectors(numbered), width)
    made.may_be_wider = are_numbered
    return made


def note_unread(noun: str, names: Iterable[object]) -> None:
    """Name the parts of a source that the result does not depend on, if there are any."""
    if listed := [f"{name!r:.80}" for name in names]:
        more = f" and {len(listed) - _MOST_NAMED:,} more" * (len(listed) > _MOST_NAMED)
        order_log.warning("These %s are not used: %s%s", noun, ", ".join(listed[:_MOST_NAMED]), more)


def _cirq_order(label: Any) -> tuple[int, Any]:
    """Places on a grid, then numbers, then names. Digits in a name count as a number, so q2 comes before q10."""
    if isinstance(label, tuple):
        return 0, label
    if isinstance(label, Real):
        return 1, label
    return 2, re.sub(r"\d+", lambda digits: f"{digits[0]:0>8}:{len(digits[0])}", str(label))
