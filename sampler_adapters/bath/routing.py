"""Gates between qubits that are not neighbours, without moving any qubit for good."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise

from sampler_adapters.bath.formula import colours
from sampler_adapters.bath.gates import Gate, in_z_basis
from sampler_adapters.physics.operators.paulis import Term

#: For each pair of wires that a gate joins, the wires from the first to the second, both included.
Paths = Mapping[tuple[int, ...], tuple[int, ...]]


def routed(gates: Iterable[Gate], paths: Paths) -> Iterator[Gate]:
    """Two-qubit rotations in a row that commute are put in layers by their paths, so the depth stays bounded."""
    waiting: list[Gate] = []
    for gate in gates:
        is_pair = gate.wires in paths
        if not (is_pair and all(_commute(gate, other) for other in waiting if set(gate.wires) & set(other.wires))):
            yield from _layered(waiting, paths)
            waiting = []
        if is_pair:
            waiting.append(gate)
        else:
            yield gate
    yield from _layered(waiting, paths)


def _commute(first: Gate, second: Gate) -> bool:
    return Term(first.name, first.wires, 0).commutes_with(Term(second.name, second.wires, 0))


def _layered(gates: list[Gate], paths: Paths) -> Iterator[Gate]:
    layers = colours(paths[gate.wires] for gate in gates)
    for at in sorted(range(len(gates)), key=layers.__getitem__):
        yield from _bridged(gates[at], paths[gates[at].wires])


def _bridged(gate: Gate, path: tuple[int, ...]) -> list[Gate]:
    """Two CNOTs hand a qubit's Z on to its neighbour, whatever that holds, and two more take it back."""
    if len(path) == 2:
        return [gate]
    into, out = in_z_basis(gate)
    relay = [Gate("cx", wires) for near, far in pairwise(path[:-1]) for wires in ((far, near), (near, far))]
    return [*into, *relay, Gate("ZZ", path[-2:], gate.angles), *relay[::-1], *out]
