"""The product formula for the system's own evolution during a slice."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence

from sampler_adapters.physics.operators.paulis import Term


def colours(footprints: Iterable[Iterable[Hashable]]) -> list[int]:
    """For each set of qubits, the first colour that none of them has yet. Gates of one colour can run at once."""
    used: defaultdict[Hashable, set[int]] = defaultdict(set)
    found = []
    for footprint in map(list, footprints):
        taken = set().union(*(used[qubit] for qubit in footprint))
        found.append(colour := min(set(range(len(taken) + 1)) - taken))
        for qubit in footprint:
            used[qubit].add(colour)
    return found


def by_colour(terms: Sequence[Term]) -> list[Term]:
    """In layers, so that a circuit's depth does not grow with the system. The terms of one bond stay together."""
    bonds = list(dict.fromkeys(term.qubits for term in terms if len(term.qubits) > 1))
    layer = dict(zip(bonds, colours(bonds), strict=True))
    place = {bond: at for at, bond in enumerate(bonds)}
    return sorted(terms, key=lambda term: (layer.get(term.qubits, -1), place.get(term.qubits, -1)))


def second_order(terms: Sequence[Term], time: float) -> list[Term]:
    """exp(-iHt) as rotations exp(-icP), each given as the term cP.

    The widest terms are innermost, where those that commute are applied only once.
    """
    ordered = sorted((term for term in terms if term.letters), key=lambda term: len(term.letters))
    inner, on_qubit = len(ordered), defaultdict[int, list[Term]](list)
    for term in reversed(ordered):
        if not all(term.commutes_with(other) for qubit in term.qubits for other in on_qubit[qubit]):
            break
        inner -= 1
        for qubit in term.qubits:
            on_qubit[qubit].append(term)
    parts = ((ordered[:inner], 0.5), (ordered[inner:], 1.0), (ordered[:inner][::-1], 0.5))
    return [term._replace(coefficient=share * time * term.coefficient) for part, share in parts for term in part]


def local_spectrum(terms: Sequence[Term]) -> float:
    """The most energy that a change to one qubit can exchange, to first order."""
    touching = defaultdict[int, float](float)
    for term in terms:
        for qubit in term.qubits:
            touching[qubit] += abs(term.coefficient)
    return 2 * max(touching.values(), default=0.0)
