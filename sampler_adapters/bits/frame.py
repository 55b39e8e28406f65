"""What a start in front of a circuit, and the last measurement behind it, add to its schedules and manifest."""

from collections.abc import Callable
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from monitor_service import InvalidInputError
from sampler_adapters.bits.manifest import EnergyReadout, Manifest
from sampler_adapters.physics import Hamiltonian, Start
from sampler_adapters.physics.numerics import Values
from sampler_adapters.physics.observables import Observables
from sampler_adapters.physics.operators.paulis import measurement_bases
from sampler_adapters.physics.operators.system import mixture

START, ENERGY = "start", "energy"
#: Draws this many schedules of this depth, as `SamplerCircuit.draw` does.
Draw = Callable[[int, int, np.random.Generator], tuple[Values | None, Manifest]]


class CircuitFrame:
    """The sets of parameters take the bases in turn, and each ends in every spin's θ and λ for its basis.

    The energy and the observables share a basis wherever their terms agree on every qubit.

    Attributes:
        is_random: Whether the start is a random basis state. A measurement of |+⟩ draws one, and its average is that
            of Haar-random states too.
        vector: The start, if it is neither random nor a product state.
    """

    def __init__(self, start: Start, hamiltonian: Hamiltonian, observables: Observables | None = None) -> None:
        self.start, self.spins = start, hamiltonian.width
        self.is_random = start.spins is None and start.state is None
        self.vector = None if start.state is None else _pure(start, 2**self.spins)
        terms = {name: operator.terms for name, operator in (observables or {}).items()}
        bases = measurement_bases(hamiltonian.terms, chain.from_iterable(terms.values()))
        self.bases = len(bases)
        self._readout = EnergyReadout.of(ENERGY, hamiltonian.terms, bases)
        self._observables = {name: EnergyReadout.of(ENERGY, own, bases) for name, own in terms.items()}
        self._angles = np.array([basis.angles(self.spins).ravel() for basis in bases])

    def draw(self, draw: Draw, steps: int, schedules: int, rng: np.random.Generator) -> tuple[Values, Manifest]:
        """At least one whole group. Steps with no schedule get one set of parameters for each basis."""
        groups = max(schedules // self.bases, 1)
        values, manifest = draw(steps, groups * self.bases, rng)
        values = self._angles if values is None else np.hstack([values, np.tile(self._angles, (groups, 1))])
        added = dict.fromkeys([START, ENERGY] if self.is_random else [ENERGY], self.spins)
        frame = {"version": 2, "start": self.start.name, "energy": self._readout}
        if self._observables:
            frame |= {"version": 3, "observables": self._observables}
        return values, manifest.model_copy(update=frame | {"registers": manifest.registers | added})


def _pure(start: Start, dimension: int) -> NDArray[np.complex128]:
    assert start.state is not None
    weights, vectors = mixture(start.state, dimension)
    if weights.max() < 1 - 1e-9:
        raise InvalidInputError(
            f"the start {start.name!r} is mixed, so no circuit can prepare it; give hot, cold, bits or a vector",
            field="start",
        )
    return np.asarray(vectors[weights.argmax()])
