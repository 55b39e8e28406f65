"""Where the spins and the ancillas sit on a device."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment, quadratic_assignment
from scipy.sparse.csgraph import shortest_path

from monitor_service import InvalidInputError
from sampler_adapters.bath.gates import Paths
from sampler_adapters.bath.schedules import spread_sites
from sampler_adapters.extras import needs_extra
from sampler_adapters.physics import Hamiltonian
from sampler_adapters.physics.numerics import check_count
from sampler_adapters.physics.operators.models import Bond

with needs_extra():
    import rustworkx

__all__ = ["device_model"]

# Embeddings that are compared, and the steps of the search for each.
_TRIES, _SEARCH_STEPS = 40, 5000
# A ring that the device does not have is laid on a longer one, of up to this many more qubits.
_MOST_SLACK = 12
_UNREACHABLE = 1000.0


class DeviceLayout(NamedTuple):
    """`qubits` has the device's qubit for each wire, and `sites` each ancilla's spin."""

    qubits: list[int]
    sites: list[int]
    paths: Paths


class DeviceGraph:
    """A backend's coupling map, less the couplers that it reports as broken."""

    def __init__(self, backend: Any) -> None:
        self.name, self.size = backend.name, backend.num_qubits
        target, self._is_edge = backend.target, np.zeros((self.size, self.size), bool)
        for name in target.operation_names:
            for qubits, properties in target[name].items():
                if qubits is not None and len(qubits) == 2 and (getattr(properties, "error", None) or 0) < 0.5:
                    self._is_edge[qubits] = self._is_edge[qubits[::-1]] = True
        distances, self._previous = shortest_path(self._is_edge, unweighted=True, return_predecessors=True)
        self.distances = np.minimum(distances, _UNREACHABLE)
        self.neighbours = [np.flatnonzero(row).tolist() for row in self._is_edge]

    def path(self, first: int, last: int) -> list[int]:
        if self.distances[first, last] == _UNREACHABLE:
            raise InvalidInputError(f"{self.name} has too few qubits that are connected", field="backend")
        return [first] if first == last else [*self.path(first, int(self._previous[first, last])), last]

    def patch(self, size: int) -> list[int]:
        """Connected qubits, chosen to leave many free neighbours for ancillas."""
        chosen = [int(self.distances.sum(axis=1).argmin())]
        beside = set(self.neighbours[chosen[0]])
        while len(chosen) < size:
            if not beside:
                raise InvalidInputError(f"{self.name} has only {len(chosen)} connected qubits", field="qubits")
            best = max(sorted(beside), key=lambda qubit: len(set(self.neighbours[qubit]) - beside - set(chosen)))
            chosen.append(best)
            beside = (beside | set(self.neighbours[best])) - set(chosen)
        return sorted(chosen)


def check_fits(name: str, size: int, spins: int, ancillas: int) -> None:
    if spins + ancillas > size:
        raise InvalidInputError(
            f"{spins} spins and {ancillas} ancillas do not fit on the {size} qubits of {name}; "
            "fake_fez and ibm_fez have 156, and aer_mps simulates long chains",
            field="backend",
        )


def place(
    device: DeviceGraph, bonds: Sequence[Bond], spins: int, ancillas: int, fixed: Sequence[int] = ()
) -> DeviceLayout:
    """Bonds on couplers and ancillas beside their spins, as far as the device allows. It is the same every time.

    Args:
        fixed: The device's qubit for each spin, if that is settled.
    """
    check_fits(device.name, device.size, spins, ancillas)
    rng = np.random.default_rng(0)
    # Qubits that were settled for another device are no use here.
    is_settled = (
        bool(fixed) and max(fixed) < device.size and all(device.distances[fixed[a], fixed[b]] == 1 for a, b in bonds)
    )
    exact = [list(fixed)] if is_settled else list(islice(_embeddings(device, bonds, spins, rng), _TRIES))
    candidates = [_with_ancillas(device, each, ancillas) for each in exact]
    candidates = candidates or list(_approximations(device, bonds, spins, ancillas, rng))

    def pairs(sites: Sequence[int]) -> list[Bond]:
        return [*bonds, *((site, spins + ancilla) for ancilla, site in enumerate(sites))]

    def cost(candidate: tuple[list[int], list[int]]) -> float:
        return float(sum(device.distances[candidate[0][a], candidate[0][b]] ** 3 for a, b in pairs(candidate[1])))

    qubits, sites = min(candidates, key=cost)
    routes = {(a, b): device.path(qubits[a], qubits[b]) for a, b in pairs(sites)}
    qubits += sorted({qubit for route in routes.values() for qubit in route} - set(qubits))
    wire = {qubit: at for at, qubit in enumerate(qubits)}
    return DeviceLayout(qubits, sites, {pair: tuple(wire[qubit] for qubit in route) for pair, route in routes.items()})


def _embeddings(
    device: DeviceGraph, bonds: Sequence[Bond], spins: int, rng: np.random.Generator
) -> Iterator[list[int]]:
    """Embeddings of the bonds in the device's graph, each as the device's qubit for each spin."""
    line = {(site, site + 1) for site in range(spins - 1)}
    if set(bonds) <= line | {(0, spins - 1)}:
        is_ring = not set(bonds) <= line
        for length in range(spins, spins + 1 + _MOST_SLACK * is_ring):
            walks = [walk for _ in range(_TRIES) if (walk := _walk(device, length, is_ring, rng))]
            if walks:
                yield from ([walk[site * length // spins] for site in range(spins)] for walk in walks)
                return
        return
    whole, part = rustworkx.PyGraph(), rustworkx.PyGraph()
    whole.add_nodes_from(range(device.size))
    whole.add_edges_from_no_data([(a, b) for a in range(device.size) for b in device.neighbours[a] if a < b])
    part.add_nodes_from(range(spins))
    part.add_edges_from_no_data(list(bonds))
    for mapping in rustworkx.vf2_mapping(whole, part, subgraph=True, induced=False, id_order=False, call_limit=10**6):
        yield sorted(mapping.keys(), key=mapping.__getitem__)


def _walk(device: DeviceGraph, length: int, is_ring: bool, rng: np.random.Generator) -> list[int]:
    """A random path or ring of this many qubits, by a search of bounded length. Empty if that finds none."""
    walk: list[int] = []
    choices = [[int(rng.integers(device.size))]]
    for _ in range(_SEARCH_STEPS):
        if not choices[-1]:
            if not walk:
                break
            choices.pop()
            walk.pop()
            continue
        walk.append(choices[-1].pop())
        if len(walk) == length:
            return walk
        steps_home = length - len(walk) if is_ring else _UNREACHABLE
        onward = [each for each in device.neighbours[walk[-1]] if device.distances[each, walk[0]] <= steps_home]
        choices.append([each for each in rng.permutation(onward).tolist() if each not in walk])
    return []


def _with_ancillas(device: DeviceGraph, qubits: list[int], ancillas: int) -> tuple[list[int], list[int]]:
    """Each spin gets at most one ancilla, where there are enough spins. The nearest are taken, evenly spread."""
    free = sorted(set(range(device.size)) - set(qubits))
    sites = np.tile(np.arange(len(qubits)), -(-ancillas // len(qubits)))
    distances = device.distances[np.ix_(np.array(qubits)[sites], np.array(free))]
    # The most that can be neighbours are, before any other is placed.
    rows, columns = linear_sum_assignment(np.where(distances > 1, 100 + np.minimum(distances, 12) ** 2, 0))
    reached = distances[rows, columns]
    furthest = np.sort(reached)[ancillas - 1]
    nearer, tied = np.flatnonzero(reached < furthest), np.flatnonzero(reached == furthest)
    chosen = np.sort([*nearer, *tied[spread_sites(len(tied), ancillas - len(nearer))]])
    return [*qubits, *(free[column] for column in columns[chosen])], sites[rows[chosen]].tolist()


def _approximations(
    device: DeviceGraph, bonds: Sequence[Bond], spins: int, ancillas: int, rng: np.random.Generator
) -> Iterator[tuple[list[int], list[int]]]:
    """Layouts that keep the pairs near, for a graph that the device does not have."""
    sites, joined = spread_sites(spins, ancillas), np.zeros((device.size, device.size))
    for first, second in [*bonds, *((site, spins + ancilla) for ancilla, site in enumerate(sites))]:
        joined[first, second] = joined[second, first] = 1
    for _ in range(5):
        found = quadratic_assignment(joined, device.distances**2, options={"P0": "randomized", "rng": rng})
        yield found.col_ind[: spins + ancillas].tolist(), sites


def device_model(model: Callable[..., Hamiltonian], backend: Any, qubits: int, **options: Any) -> Hamiltonian:
    """A model on part of a device's own coupling graph, whose spins then sit on just those qubits.

    Args:
        model: `mixed_field_ising`, `xxz`, or any function of a number of qubits and a `lattice` of bonds.
        backend: A `BackendV2`.
        qubits: The number of spins. They are connected, and leave many neighbours free for ancillas.
        options: For the model.

    Returns:
        The Hamiltonian.
    """
    check_count("qubits", qubits)
    device = DeviceGraph(backend)
    chosen = device.patch(qubits)
    spin = {qubit: at for at, qubit in enumerate(chosen)}
    bonds = [(spin[a], spin[b]) for a in chosen for b in device.neighbours[a] if b in spin and a < b]
    made = model(qubits, lattice=bonds, **options)
    made.device_qubits = tuple(chosen)
    return made
