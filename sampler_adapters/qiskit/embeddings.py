"""Cheap copies of a path, a ring or any graph in a device's graph, each as a list of the device's qubits.

`edges` is the cost of each coupler, with inf for a pair that has none, and `nodes` the cost of each qubit.
"""

import heapq
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import pairwise

import numpy as np

from sampler_adapters.extras import needs_extra
from sampler_adapters.physics.numerics import Values
from sampler_adapters.physics.operators.models import Bond

with needs_extra():
    import rustworkx
    from qiskit import QuantumCircuit
    from qiskit.transpiler import CouplingMap
    from qiskit.transpiler.passes import VF2Layout
    from qiskit.transpiler.passes.layout.vf2_utils import ErrorMap

# The paths that are kept for each last qubit, the rings for each length, and the small cycles that build them.
_PATHS, _RINGS, _FACES = 4, 24, 200
# The steps of Qiskit's search until its first match, and in all once it has one.
_SEARCH_STEPS = (1_000_000, 100_000)


def cheap_paths(edges: Values, nodes: Values, starts: Sequence[int], length: int) -> list[list[int]]:
    """Paths of this many qubits, cheapest first, by a beam search that keeps the best few that end on each qubit."""
    steps = [[(int(to), float(row[to] + nodes[to])) for to in np.flatnonzero(row < np.inf)] for row in edges]
    paths = [(float(nodes[qubit]), 1 << qubit, [qubit]) for qubit in starts]
    for _ in range(length - 1):
        by_end = defaultdict(list)
        for cost, taken, path in paths:
            for qubit, more in steps[path[-1]]:
                if not taken >> qubit & 1:
                    by_end[qubit].append((cost + more, taken | 1 << qubit, [*path, qubit]))
        paths = [each for found in by_end.values() for each in sorted(found)[:_PATHS]]
    return [path for _, _, path in sorted(paths)]


def cheap_rings(edges: Values, nodes: Values, lengths: range) -> Iterator[list[int]]:
    """The cheapest rings that are found of each of these lengths.

    A ring and a face that share one stretch, and touch nowhere else, make a new ring of their other couplers. Rings are
    grown that way from the faces. Sets of couplers and of qubits are bits of an integer.
    """
    couplers = [(int(a), int(b)) for a, b in np.argwhere(np.triu(edges < np.inf))]
    prices = [float(edges[a, b] + (nodes[a] + nodes[b]) / 2) for a, b in couplers]

    @cache
    def price(chosen: int) -> float:
        return sum(prices[at] for at in _bits(chosen))

    @cache
    def qubits_of(chosen: int) -> int:
        return sum(1 << qubit for qubit in {qubit for at in _bits(chosen) for qubit in couplers[at]})

    faces = heapq.nsmallest(_FACES, _faces(couplers, len(edges)), key=lambda face: (price(face), face))
    cost, best = {face: price(face) for face in faces}, defaultdict[int, list[int]](list)
    found = [face for face in faces if face.bit_count() < lengths.stop]
    while found:
        for ring in found:
            best[ring.bit_count()].append(ring)
        for rings in best.values():
            rings[:] = heapq.nsmallest(_RINGS, rings, key=cost.__getitem__)
        growing, found = [ring for ring in found if ring in best[ring.bit_count()]], []
        for ring in growing:
            for face in faces:
                shared, grown = ring & face, ring ^ face
                if not shared or grown in cost or grown.bit_count() >= lengths.stop:
                    continue
                if (qubits_of(ring) & qubits_of(face)).bit_count() == shared.bit_count() + 1:
                    cost[grown] = cost[ring] + cost[face] - 2 * price(shared)
                    found.append(grown)
    for length in lengths:
        yield from (_in_order([couplers[at] for at in _bits(ring)]) for ring in best[length])


def _faces(couplers: Sequence[Bond], size: int) -> set[int]:
    """The shortest cycles through each coupler, at most two of each."""
    graph = rustworkx.PyGraph()
    graph.add_nodes_from(range(size))
    graph.add_edges_from_no_data(list(couplers))
    bit = {pair: 1 << at for at, coupler in enumerate(couplers) for pair in (coupler, coupler[::-1])}
    faces = set()
    for first, last in couplers:
        graph.remove_edge(first, last)
        for path in rustworkx.graph_all_shortest_paths(graph, first, last)[:2]:
            faces.add(bit[first, last] + sum(bit[pair] for pair in pairwise(path)))
        graph.add_edge(first, last, None)
    return faces


def _bits(chosen: int) -> list[int]:
    return [at for at, digit in enumerate(reversed(f"{chosen:b}")) if digit == "1"]


def _in_order(couplers: Sequence[Bond]) -> list[int]:
    beside = defaultdict(list)
    for first, second in couplers:
        beside[first].append(second)
        beside[second].append(first)
    ring = list(couplers[0])
    while len(ring) < len(couplers):
        ring.append(next(qubit for qubit in beside[ring[-1]] if qubit != ring[-2]))
    return ring


def cheap_copy(edges: Values, nodes: Values, usable: Sequence[int], bonds: Sequence[Bond], size: int) -> list[int]:
    """The copy of a graph of this size that Qiskit's `VF2Layout` scores best. Empty if that finds none."""
    coupling, errors = CouplingMap(), ErrorMap(len(usable))
    # Qiskit adds up -ln(1 - error), which these errors turn back into the costs.
    for at, qubit in enumerate(usable):
        coupling.add_physical_qubit(at)
        errors.add_error((at, at), -np.expm1(-nodes[qubit]))
    among = edges[np.ix_(usable, usable)]
    for first, second in np.argwhere(among < np.inf).tolist():
        coupling.add_edge(first, second)
        errors.add_error((first, second), -np.expm1(-among[first, second]))
    circuit = QuantumCircuit(size)
    circuit.sx(range(size))
    for bond in bonds:
        circuit.cx(*bond)
    search = VF2Layout(coupling, seed=-1, call_limit=_SEARCH_STEPS, max_trials=0)
    search(circuit, property_set={"vf2_avg_error_map": errors})
    layout = search.property_set["layout"]
    return [] if layout is None else [usable[layout[qubit]] for qubit in circuit.qubits]
