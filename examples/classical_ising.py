"""A new protocol is one class, and one line gives it a command.

With a diagonal H, X couplings and a basis state to start from, the paper's sampler stays classical: pick a site, draw
ω = ΔE + σ_E N(0, 1), and flip the spin with probability γ(ω). That is exact for hundreds of spins:

    python examples/classical_ising.py --model mixed-field --lattice torus --qubits 256 --coupling -1 --field 0 \\
        --longitudinal-field 0 --beta 0.3 --goal temperature
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import typer
from numpy.typing import NDArray

from monitor_service import GroupBatch, InvalidInputError
from sampler_adapters import Sampler, sampler_command
from sampler_adapters.driver import ShotSource
from sampler_adapters.physics import Hamiltonian, Start


class ClassicalIsing(Sampler):
    """Run the paper's sampler on a classical Ising model, with one try at a flip in each step.

    Args:
        hamiltonian: Fields and bonds, in Z alone.
        beta: The inverse temperature.
        sigma_e: σ_E, the frequency resolution.
        noise: The chance that a step also flips a spin and records nothing.
        measure_energy: Measure the energy at the end of each shot. By default the monitor adds it up from the record.
    """

    name = "classical-ising"

    def __init__(
        self, hamiltonian: Any, *, beta: float, sigma_e: float = 1.0, noise: float = 0.0, measure_energy: bool = False
    ) -> None:
        super().__init__(hamiltonian, beta=beta)
        self.sigma_e, self.noise, self.measure_energy = sigma_e, noise, measure_energy
        self.first_depth = sites = self.hamiltonian.width
        self.most_steps = 2_000_000
        # A field is a bond to one more spin, which is always up.
        self._bonds = np.zeros((sites, sites + 1))
        for letters, qubits, coefficient in self.hamiltonian.terms:
            if letters not in ("", "Z", "ZZ"):
                raise InvalidInputError(f"H has a term {letters}; a classical model has only Z and ZZ")
            for site, other in {"": (), "Z": [(*qubits, sites)], "ZZ": [qubits, qubits[::-1]]}[letters]:
                self._bonds[site, other] += coefficient
        most = max(np.count_nonzero(self._bonds, axis=1))
        self._neighbours = np.argsort(self._bonds == 0, axis=1, kind="stable")[:, :most]
        self._strengths = np.take_along_axis(self._bonds, self._neighbours, axis=1)

    @property
    def settings(self) -> dict[str, Any]:
        return {"beta": self.beta, "sigma_e": self.sigma_e, "rate": "metropolis"}

    @property
    def noise_free(self) -> bool:
        return not self.noise

    def shots(self, start: Start | None = None) -> ShotSource:
        return self.observed_shots(start, {})

    def observed_shots(self, start: Start | None, observables: Mapping[str, Hamiltonian]) -> ShotSource:
        fixed = None if start is None else start.spins
        if (start is not None and start.state is not None) or (fixed is not None and fixed[:, :2].any()):
            raise InvalidInputError("a classical start is hot, cold or bits", field="start")
        sites, center = len(self._bonds), -self.beta * self.sigma_e**2 / 2

        def sample(shots: int, depth: int, rng: np.random.Generator) -> GroupBatch:
            spins, every = np.ones((shots, sites + 1)), np.arange(shots)
            spins[:, :-1] = rng.choice([-1, 1], (shots, sites)) if fixed is None else fixed[:, 2]
            tried = rng.integers(sites, size=(depth, shots))
            omega = rng.normal(0, self.sigma_e, (depth, shots))
            # The Metropolis rate takes an ω if it is below a threshold that is drawn like this.
            threshold = center + rng.exponential(1 / self.beta, (depth, shots))
            is_noisy = rng.random((depth, shots)) < self.noise
            for step, site in enumerate(tried):
                field = (spins[every[:, None], self._neighbours[site]] * self._strengths[site]).sum(axis=1)
                omega[step] -= 2 * spins[every, site] * field
                spins[every, site] *= np.where((omega[step] < threshold[step]) ^ is_noisy[step], -1, 1)
            shot, when = (omega < threshold).T.nonzero()
            size = np.bincount(shot, minlength=shots)
            events = omega[when, shot], tried[when, shot], when + 1
            energy = mean_in(spins, self.hamiltonian) if self.measure_energy else None
            means = {name: mean_in(spins, operator) for name, operator in observables.items()}
            return GroupBatch(*events, size=size, depth=depth, energy=energy, observables=means)

        return sample


def mean_in(spins: NDArray[np.float64], operator: Hamiltonian) -> NDArray[np.float64]:
    """The operator's mean for each row of spins. A term with an X or a Y has the mean 0 in a basis state."""
    mean = np.zeros(len(spins))
    for letters, qubits, coefficient in operator.terms:
        if not letters.strip("Z"):
            mean += coefficient * spins[:, list(qubits)].prod(axis=1)
    return mean


if __name__ == "__main__":
    typer.run(sampler_command(ClassicalIsing))
