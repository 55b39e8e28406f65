"""From Paulis on another library's qubits, which may be numbers, places on a grid or names, to a Hamiltonian."""

import logging
from collections.abc import Hashable, Iterable
from numbers import Integral
from typing import Any

from monitor_service import InvalidInputError
from sampler_adapters.physics.hamiltonian import Hamiltonian

#: Tells which qubit order was taken. The commands show it.
order_log = logging.getLogger("sampler_adapters.order")
_MOST_QUBITS = 100_000


def from_labelled(
    terms: Iterable[tuple[Iterable[tuple[Hashable, str]], complex]], idle: Iterable[Hashable] = ()
) -> Hamiltonian:
    """Qubits that are numbered from 0 keep their numbers. Any others are sorted, and numbered so."""
    listed = [(dict(word), coefficient) for word, coefficient in terms]
    labels: set[Any] = {label for word, _ in listed for label in word} | set(idle)
    if all(isinstance(label, Integral) and int(label) >= 0 for label in labels):
        numbers = {label: int(label) for label in labels}
        order_log.info("Qubits keep their numbers. In strings and bits, qubit 0 is the last letter.")
    else:
        ordered = sorted(labels, key=lambda label: (type(label).__name__, label))
        numbers = {label: number for number, label in enumerate(ordered)}
        order_log.warning("Qubits 0, 1, … are, in that order: %.300s", ", ".join(map(str, ordered)))
    if (width := 1 + max(numbers.values(), default=0)) > _MOST_QUBITS:
        raise InvalidInputError(f"it reaches qubit {width - 1:,}; the limit is {_MOST_QUBITS:,}", field="hamiltonian")
    return Hamiltonian([("".join(word.values()), map(numbers.__getitem__, word), size) for word, size in listed], width)
