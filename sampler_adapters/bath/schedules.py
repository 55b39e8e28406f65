"""Rounds on a given system: where the ancillas couple, what is drawn, and how the bits are read."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from monitor_service import InvalidInputError
from sampler_adapters.bath.gates import Anywhere, Beside, RoundGates, Slicing, by_colour
from sampler_adapters.bath.rounds import Draws, GaussianPulse, Rounds
from sampler_adapters.bits import BitField, Manifest, PackedRounds
from sampler_adapters.bits.manifest import Misread
from sampler_adapters.physics import Hamiltonian
from sampler_adapters.physics.numerics import Values, check_count
from sampler_adapters.physics.operators.paulis import Term

AFTER = "after"


class BathDesign:
    """All that a backend needs to run rounds.

    Args:
        sites: Each ancilla's spin, or None to draw distinct ones in each round.
        paulis: The Paulis among which each coupling is drawn.

    Attributes:
        misread: Each ancilla's chances of reading 0 as 1 and 1 as 0, which its manifests then correct for.
    """

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        rounds: Rounds,
        *,
        ancillas: int,
        slices: int,
        sites: Sequence[int] | None,
        paulis: str,
        slicing: Slicing = Slicing.COUPLING_AROUND,
    ) -> None:
        self.hamiltonian, self.rounds, self.paulis, self.slicing = hamiltonian, rounds, paulis, slicing
        self.spins, self.ancillas, self.slices, self.sites = hamiltonian.width, ancillas, slices, sites
        self.misread: Misread = ()
        if sites is None and ancillas > self.spins:
            raise InvalidInputError(f"--sites random takes at most one ancilla for each of the {self.spins} spins")
        # The record's labels are the spins that ancillas meet.
        self._labelled = np.arange(self.spins) if sites is None else np.unique(sites)

    @property
    def couplings(self) -> list[Term]:
        """Every Pauli that an ancilla can couple through."""
        return [Term(letter, (site,), 1.0) for site in self._labelled.tolist() for letter in self.paulis]

    @cached_property
    def gates(self) -> RoundGates:
        coupler = Anywhere(self.couplings) if self.sites is None else Beside(self.sites, self.paulis)
        terms = by_colour(self.hamiltonian.terms)
        return RoundGates(terms, self.spins, self.ancillas, self.rounds, self.slices, coupler, self.slicing)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The fields of `RunConfig` that the rounds fix."""
        labels, rounds = [f"q{site}" for site in self._labelled.tolist()], self.rounds
        if rounds.why_no_temperature:
            return {"center": 0.0, "labels": labels}
        assert isinstance(rounds.shape, GaussianPulse)
        target = {"beta": rounds.beta, "envelope_width": rounds.shape.width}
        return target | {"labels": labels, "rate": "custom", "rate_table": rounds.rate_table()}

    def schedules(self, steps: int, count: int, rng: np.random.Generator) -> Draws:
        """Draws by schedule, round and ancilla. A label is a site times the number of Paulis, plus a Pauli's place."""
        check_count("steps", steps)
        check_count("schedules", count)
        frequency, pauli, sign, before = self.rounds.draw((count, steps, self.ancillas), len(self.paulis), rng)
        sites = np.asarray(self.sites)
        if self.sites is None:
            sites = rng.random((count, steps, self.spins)).argsort(axis=-1)[..., : self.ancillas]
        # Manifests hold Ω in single precision, and the circuit must run just that.
        return Draws(frequency.astype(np.float32).astype(float), sites * len(self.paulis) + pauli, sign, before)

    def manifest(self, draws: Draws) -> Manifest:
        steps, label = draws.frequency.shape[1], self._labelled.searchsorted(draws.label // len(self.paulis))
        return Manifest(
            version=2,
            protocol="bath",
            steps=steps,
            registers={AFTER: steps * self.ancillas},
            settings=self.settings,
            after=BitField(name=AFTER, stride=self.ancillas),
            rounds=PackedRounds.of(draws.frequency, label, draws.before, self.misread),
        )

    def draw(self, steps: int, schedules: int, rng: np.random.Generator) -> tuple[Values, Manifest]:
        """Parameter values for fresh schedules, and their manifest, as `SamplerCircuit.draw` gives them."""
        draws = self.schedules(steps, schedules, rng)
        return self.gates.values(draws), self.manifest(draws)


def spread_sites(spins: int, ancillas: int) -> list[int]:
    return [(2 * ancilla + 1) * spins // (2 * ancillas) for ancilla in range(ancillas)]
