"""Where the spins and the ancillas of a bath sit on a device: where a round has the fewest expected errors."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment, quadratic_assignment
from scipy.sparse.csgraph import shortest_path

from monitor_service import InvalidInputError
from sampler_adapters.bath.gates import Paths
from sampler_adapters.bath.schedules import BathDesign, spread_sites
from sampler_adapters.bath.sites import SiteTest, default_sites
from sampler_adapters.physics import Hamiltonian
from sampler_adapters.physics.numerics import check_count, checked_qubits
from sampler_adapters.physics.operators.models import Bond
from sampler_adapters.qiskit.device import SYSTEM_READOUTS, Device
from sampler_adapters.qiskit.embeddings import cheap_copy, cheap_paths, cheap_rings

__all__ = ["device_model"]

# The paths that are compared, the places of the spins that are then tried in other ways, and the noisy searches.
_PATHS, _FINALISTS, _SEARCHES = 120, 6, 8
# A ring may be laid on a longer one, of up to this many more qubits.
_MOST_SLACK = 12
# The cost of a gate between qubits that no couplers join.
_UNREACHABLE = 1e6
# Added to the error of every two-qubit gate, so that a device that reports none still gets the fewest gates.
_LEAST_ERROR = 1e-4
# A bridge takes four two-qubit gates for each qubit that it passes.
_BRIDGE_GATES = 4


class DeviceLayout(NamedTuple):
    """`qubits` has the device's qubit for each wire, and `sites` each ancilla's spin."""

    qubits: list[int]
    sites: list[int]
    paths: Paths


class _Choice(NamedTuple):
    cost: float
    spins: list[int]
    ancillas: list[int]
    sites: list[int]


def check_fits(name: str, size: int, spins: int, ancillas: int, avoided: int = 0) -> None:
    if spins + ancillas > size:
        raise InvalidInputError(
            f"{spins} spins and {ancillas} ancillas do not fit on the {size} qubits of {name}; "
            "fake_fez and ibm_fez have 156, and aer_mps simulates long chains",
            field="backend",
        )
    if spins + ancillas > size - avoided:
        raise InvalidInputError(
            f"{spins} spins and {ancillas} ancillas do not fit on the {size - avoided} qubits of {name} that avoid "
            "leaves",
            field="avoid",
        )


class Placer:
    """Lays a design's rounds on a device. The design's own sites are ignored.

    The cost of a layout is an estimate of the errors in a round: those of its gates, of each ancilla's measurement and
    reset, and of the spins while they wait. It adds a share of the spins' last readout, and prices for measuring a
    bad qubit and for ancillas that are not evenly spread.
    """

    def __init__(self, device: Device, design: BathDesign) -> None:
        check_fits(device.name, device.size, design.spins, design.ancillas, len(device.avoid))
        self._device, self._design, self._spins = device, design, design.spins
        self._kicks, self._even = len(design.gates.kicks), spread_sites(design.spins, design.ancillas)
        # The rotations of a round on each pair. One of more spins is a ladder of CNOTs along them.
        self._bonds = Counter[Bond]()
        for term in design.gates.drift:
            self._bonds.update(dict.fromkeys(pairwise(term.qubits), design.slices))
        self._rotation_gates = 1 if "rzz" in device.target else 2
        self._layer_seconds = device.layer_seconds

        # About one pulse on either qubit goes with a two-qubit gate.
        gate = device.coupler_error + device.gate_error + device.gate_error[:, None] + _LEAST_ERROR
        self._rotation_edge = self._rotation_gates * gate
        self._typical_coupling = self._kicks * float(np.median(self._rotation_edge[gate < np.inf].tolist() or [0]))
        relay, self._previous = shortest_path(_BRIDGE_GATES * gate, return_predecessors=True)
        # A rotation from a to b is relayed to a neighbour of b, and made there.
        self._rotation = np.full_like(gate, _UNREACHABLE)
        self._last_stop = np.full(gate.shape, -1)
        for qubit, beside in enumerate(device.neighbours):
            if beside:
                by_stop = relay[:, beside] + self._rotation_edge[beside, qubit]
                self._rotation[:, qubit] = np.minimum(by_stop.min(axis=1), _UNREACHABLE)
                self._last_stop[:, qubit] = np.array(beside)[by_stop.argmin(axis=1)]

        pulses = 4 * self._kicks * device.gate_error
        self._ancilla_cost = device.ancilla_error + device.measuring_cost + pulses / 2
        self._spin_cost = SYSTEM_READOUTS * device.readout_error + device.measuring_cost + pulses
        self._spin_cost += device.readout_seconds * device.decay_rate

    def best(self, sites: Sequence[int] | None = None) -> DeviceLayout:
        """The cheapest layout that is found, with these sites if they are settled. One calibration gives one layout."""
        if sites is None and self._design.ancillas >= self._spins:
            sites = self._even
        choices = sorted(self._with_ancillas(spins, sites) for spins in self._places())
        finalists = [each.spins for each in choices[:_FINALISTS]]
        finalists += [turned for spins in finalists[:2] for turned in self._turned(spins)]
        choices += [
            self._with_ancillas(spins, sites, shuns_bridges=shuns) for spins in finalists for shuns in (False, True)
        ]
        chosen = min(choices) if sites is not None else self._without_symmetry(sorted(choices))
        return self.routed(chosen.spins, chosen.ancillas, chosen.sites)

    def routed(self, spins: Sequence[int], ancillas: Sequence[int], sites: Sequence[int]) -> DeviceLayout:
        """The layout with these qubits and sites, and the best routes between them."""
        qubits = [*spins, *ancillas]
        pairs = [*self._bonds, *((site, self._spins + ancilla) for ancilla, site in enumerate(sites))]
        for first, last in ((qubits[a], qubits[b]) for a, b in pairs):
            if self._rotation[first, last] >= _UNREACHABLE:
                raise InvalidInputError(
                    f"{self._device.name} has too few qubits that are connected"
                    + " beside those to avoid" * bool(self._device.avoid)
                    + f": no working couplers join {first} and {last}",
                    field="avoid" if self._device.avoid else "backend",
                )
        routes = {(a, b): self._route(qubits[a], qubits[b]) for a, b in pairs}
        qubits += sorted({qubit for route in routes.values() for qubit in route} - set(qubits))
        wire = {qubit: at for at, qubit in enumerate(qubits)}
        paths: Paths = {pair: tuple(wire[qubit] for qubit in route) for pair, route in routes.items()}
        return DeviceLayout(qubits, list(sites), paths)

    def _without_symmetry(self, choices: list[_Choice]) -> _Choice:
        """The cheapest choice whose sites leave no symmetry conserved, or the cheapest of all if none is found."""
        hamiltonian, paulis = self._design.hamiltonian, self._design.paulis
        test = SiteTest(hamiltonian, paulis)
        if test.first_good([choices[0].sites]) is not None:
            return choices[0]
        default, finalists = default_sites(hamiltonian, self._design.ancillas, paulis), choices[:_FINALISTS]
        on_default = min(self._with_ancillas(each.spins, default) for each in choices)
        moved = [self._with_ancillas(each.spins, banned=site) for each in finalists for site in each.sites[:4]]
        cheaper = sorted(each for each in (*choices, *moved) if each.cost < on_default.cost)
        good = test.first_good(each.sites for each in cheaper) or test.first_good([default])
        return next((each for each in (*cheaper, on_default) if each.sites == good), choices[0])

    def _places(self) -> list[list[int]]:
        """Places for the spins that are worth comparing."""
        device, spins, bonds = self._device, self._spins, list(self._bonds)
        fixed = list(self._design.hamiltonian.device_qubits or ())
        # Qubits that were settled for another device, or that are to be avoided, are no use here.
        if fixed and set(fixed) <= set(device.usable) and all(device.hops[fixed[a], fixed[b]] == 1 for a, b in bonds):
            return [fixed]
        edges, nodes = self._rotation_edge * (self._bonds.total() / len(bonds) if bonds else 1), self._spin_cost
        places, rng = [], np.random.default_rng(0)
        if self._is_path_or_ring:
            paths = cheap_paths(edges, nodes, device.usable, spins)
            places = list(islice({frozenset(path): path for path in paths}.values(), _PATHS))
            places += [path[::-1] for path in places[: _PATHS // 2]]
            if spins + self._design.ancillas > len(device.usable) / 3:
                # On a crowded device the room for ancillas matters most, and the cheapest paths are all alike.
                for _ in range(_SEARCHES):
                    noise = rng.exponential(8 * self._typical_coupling, device.size)
                    places += cheap_paths(edges, nodes + noise, device.usable, spins)[: _PATHS // 2 : 4]
            if self._is_ring:
                # Folded in two, a ring on a path has short bridges that can run at once.
                places += [path[::2] + path[1::2][::-1] for path in places[: _PATHS // 4]]
            rings = cheap_rings(edges, nodes, range(spins, spins + _MOST_SLACK + 1))
            if self._is_ring:
                places += [[ring[site * len(ring) // spins] for site in range(spins)] for ring in rings]
            else:
                places += [ring[:spins] for ring in rings]
        if not places:
            # The search knows nothing of the ancillas, so noise in the costs gives it several answers.
            for spread in np.linspace(0, 1, _SEARCHES):
                noise = rng.lognormal(0, spread, device.size)
                if not (copy := cheap_copy(edges * np.outer(noise, noise), nodes * noise, device.usable, bonds, spins)):
                    break
                places.append(copy)
        return places or list(self._approximations())

    @property
    def _is_path_or_ring(self) -> bool:
        return all(abs(first - second) in (1, self._spins - 1) for first, second in self._bonds)

    @property
    def _is_ring(self) -> bool:
        return self._is_path_or_ring and any(abs(first - second) > 1 for first, second in self._bonds)

    def _turned(self, spins: list[int]) -> list[list[int]]:
        """The same qubits in other orders, which put other spins beside the free qubits."""
        if self._design.hamiltonian.device_qubits or not self._is_path_or_ring:
            return []
        shifts = range(1, min(len(spins), 8)) if self._is_ring else ()
        return [spins[::-1], *(spins[shift:] + spins[:shift] for shift in shifts)]

    def _approximations(self) -> Iterator[list[int]]:
        """Places that keep the pairs near, for a graph that the device does not have."""
        device, spins, rng = self._device, self._spins, np.random.default_rng(0)
        usable = np.array(device.usable)
        joined = np.zeros((len(usable),) * 2)
        for pair, rotations in self._bonds.items():
            joined[pair] = rotations
        joined[self._even, spins + np.arange(len(self._even))] = self._kicks
        joined[range(spins), range(spins)] = 1
        # Capped, so that the qubits that nothing reaches do not drown the differences among the others.
        costs = np.minimum(self._rotation, 2 * self._rotation[self._rotation < _UNREACHABLE].max(initial=1))
        np.fill_diagonal(costs, self._spin_cost)
        for _ in range(_SEARCHES):
            found = quadratic_assignment(
                joined, costs[np.ix_(usable, usable)], options={"P0": "randomized", "rng": rng}
            )
            yield self._improved(usable[found.col_ind[:spins]].tolist())

    def _improved(self, spins: list[int]) -> list[int]:
        """Moves one spin at a time to the qubit that saves most, in exchange for any spin there."""
        first, second = np.array(list(self._bonds), int).reshape(-1, 2).T
        rotations, usable = np.array(list(self._bonds.values())), np.array(self._device.usable)
        places = np.array(spins)
        while True:
            before = places
            for spin in range(self._spins):
                # Row 0 keeps the places, so that a tie moves nothing.
                targets = np.append(places[spin], usable)
                trials = np.where(places == targets[:, None], places[spin], places)
                trials[:, spin] = targets
                costs = (self._rotation[trials[:, first], trials[:, second]] * rotations).sum(axis=1)
                places = trials[(costs + self._spin_cost[trials].sum(axis=1)).round(9).argmin()]
            if (places == before).all():
                return [int(qubit) for qubit in places]

    def _with_ancillas(
        self,
        spins: list[int],
        sites: Sequence[int] | None = None,
        *,
        banned: int | None = None,
        shuns_bridges: bool = False,
    ) -> _Choice:
        """The best qubits for the ancillas, and unless they are given the best sites, of which each takes one."""
        free, count = sorted(set(self._device.usable) - set(spins)), self._design.ancillas
        coupling = self._kicks * self._rotation[np.ix_(spins, free)] + self._ancilla_cost[free]
        # One long bridge keeps every spin waiting, which no sum over the ancillas can tell.
        steered = coupling + shuns_bridges * np.minimum(self._device.hops[np.ix_(spins, free)], 20) ** 2
        unevenness = 0.0
        if sites is None:
            # An ancilla that is a whole gap from its even site costs as much as a second coupling, and no more.
            gaps = (np.arange(self._spins) - np.array(self._even)[:, None]) * count / self._spins
            moving = self._typical_coupling * np.minimum(gaps**2, 1)
            # Rows are ancillas and then spins, and columns are spins and then free qubits. A spin whose own column an
            # ancilla takes must take a free qubit.
            costs = np.full((count + self._spins, self._spins + len(free)), np.inf)
            costs[:count, : self._spins], costs[count:, self._spins :] = moving, steered
            np.fill_diagonal(costs[count:], 0)
            if banned is not None:
                costs[:count, banned] = np.inf
            taken = linear_sum_assignment(costs)[1][:count]
            sites, unevenness = sorted(taken.tolist()), moving[range(count), taken].sum()
        columns = linear_sum_assignment(steered[list(sites)])[1]
        ancillas = [free[column] for column in columns]
        bonds = [(spins[a], spins[b], rotations) for (a, b), rotations in self._bonds.items()]
        kicks = [(spins[site], qubit, self._kicks) for site, qubit in zip(sites, ancillas, strict=True)]
        cost = coupling[list(sites), columns].sum() + self._spin_cost[spins].sum() + unevenness
        cost += sum(rotations * self._rotation[first, last] for first, last, rotations in bonds)
        seconds = self._layer_seconds * (self._layers(bonds) + self._layers(kicks))
        return _Choice(float(cost + seconds * self._device.decay_rate[spins].sum()), spins, ancillas, list(sites))

    def _layers(self, rotations: Sequence[tuple[int, int, int]]) -> int:
        """The two-qubit layers for which the busiest qubit is held by (first qubit, last qubit, count) rotations."""
        held = Counter[int]()
        for first, last, count in rotations:
            if self._rotation[first, last] < _UNREACHABLE:
                route = self._route(first, last)
                for qubit in route:
                    held[qubit] += count * (self._rotation_gates + _BRIDGE_GATES * (len(route) - 2))
        return max(held.values(), default=0)

    def _route(self, first: int, last: int) -> list[int]:
        route = [last, int(self._last_stop[first, last])]
        while route[-1] != first:
            route.append(int(self._previous[first, route[-1]]))
        return route[::-1]


def device_model(
    model: Callable[..., Hamiltonian], backend: Any, qubits: int, *, avoid: Collection[int] = (), **options: Any
) -> Hamiltonian:
    """A model on part of a device's own coupling graph, whose spins then sit on just those qubits.

    The part does not depend on the error rates, so that the model stays the same from day to day.

    Args:
        model: `mixed_field_ising`, `xxz`, or any function of a number of qubits and a `lattice` of bonds.
        backend: A `BackendV2`.
        qubits: The number of spins. They are connected, and leave many neighbours free for ancillas.
        avoid: The device's qubits to leave out.
        options: For the model.

    Returns:
        The Hamiltonian.
    """
    check_count("qubits", qubits)
    device = Device(backend, checked_qubits("avoid", avoid))
    chosen = _roomy_patch(device, qubits)
    spin = {qubit: at for at, qubit in enumerate(chosen)}
    bonds = [(spin[a], spin[b]) for a in chosen for b in device.neighbours[a] if b in spin and a < b]
    made = model(qubits, lattice=bonds, **options)
    made.device_qubits = tuple(chosen)
    return made


def _roomy_patch(device: Device, size: int) -> list[int]:
    """Connected qubits, chosen to leave many free neighbours for ancillas."""
    remoteness = np.minimum(device.hops, _UNREACHABLE).sum(axis=1)
    chosen = sorted(device.usable, key=remoteness.__getitem__)[:1]
    beside = {qubit for each in chosen for qubit in device.neighbours[each]}
    while len(chosen) < size:
        if not beside:
            raise InvalidInputError(f"{device.name} has only {len(chosen)} connected qubits", field="qubits")
        best = max(sorted(beside), key=lambda qubit: len(set(device.neighbours[qubit]) - beside - set(chosen)))
        chosen.append(best)
        beside = (beside | set(device.neighbours[best])) - set(chosen)
    return sorted(chosen)
