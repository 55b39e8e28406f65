"""Drawn systems with exact relaxation curves, to hold the fit against."""

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

from examples.classical_ising import ClassicalIsing
from monitor_service import GroupBatch, Status
from sampler_adapters import Bath, Sampler, Simulator
from sampler_adapters.bath.engine import Engine
from sampler_adapters.bath.round_loop import trajectory
from sampler_adapters.bath.schedules import AFTER
from sampler_adapters.bits import decode_bits
from sampler_adapters.physics import Start
from sampler_adapters.planning import plan
from testbed import drawn
from testbed.rounds import PAULIS, exact_round, on
from testbed.systems import Setup, chain, evenly, lattice, plus, settle, simulated, with_goal


class NoisyBath(Bath):
    """Before each round, each spin suffers a random Pauli with the chance `noise`, and nothing records that."""

    def __init__(self, hamiltonian: Any, *, noise: float, **options: Any) -> None:
        super().__init__(hamiltonian, **options)
        spins = self.hamiltonian.width
        self.noise = noise
        self.errors = np.array([[on({spin: pauli}, spins) for pauli in PAULIS.values()] for spin in range(spins)])

    def shots(self, start: Start | None = None) -> Any:
        design, tables, spins = self.design, Engine(self.design).tables, self.hamiltonian.width

        def sample(shots: int, depth: int, rng: Generator) -> GroupBatch:
            draws = design.schedules(depth, shots, rng)
            turns = draws.frequency * (design.rounds.duration / design.slices)
            after, energy, chances = np.zeros(turns.shape, bool), np.zeros(shots), rng.random((shots, depth))
            is_hit = rng.random((shots, depth, spins)) < self.noise
            for shot, state in enumerate(start.vectors(2**spins, shots, rng).astype(complex)):
                columns, done = (turns, draws.label, draws.before, chances, after), 0
                for step, spin in [*np.argwhere(is_hit[shot]).tolist(), (depth, None)]:
                    rounds = (column[shot, done:step] for column in columns)
                    energy[shot], done = trajectory(state, *tables, *rounds, np.empty(0)), step
                    if spin is not None:
                        state[:] = self.errors[spin, rng.integers(3)] @ state
            return decode_bits({AFTER: after.reshape(shots, 1, -1)}, design.manifest(draws)).replace(energy=energy)

        return sample

    measured_shots = shots

    def exact_step(self) -> drawn.Channel:
        channel, _ = exact_round(self, nodes=32 if self.ancillas == 1 else 6)
        matrix = channel.reshape(len(channel) ** 2, -1)
        for errors in self.errors:
            hit = sum(np.kron(error, error.conj()) for error in errors) / 3
            matrix = matrix @ ((1 - self.noise) * np.eye(len(matrix)) + self.noise * hit)
        return drawn.Channel(matrix, self)


def _noisy(rng: Generator, **options: Any) -> Setup:
    hamiltonian = drawn.mild_chain(rng, int(rng.integers(2, 4)))
    pulse = {"ancillas": int(rng.integers(1, 3)), "strength": rng.uniform(1.3, 2), "beta": rng.uniform(0.5, 1.5)}
    return with_goal(NoisyBath(hamiltonian, noise=rng.uniform(0.001, 0.015), **pulse | options))


def noisy_rounds(rng: Generator) -> Setup:
    return _noisy(rng)


def noisy_clicks(rng: Generator) -> Setup:
    """One fixed splitting, and ancillas that are only reset."""
    return _noisy(rng, splitting=rng.uniform(2, 3.5), ancilla_state="ground")


def torus(rng: Generator) -> Setup:
    return with_goal(lattice(3, rng.uniform(0.15, 0.32), rng.uniform(0, 0.3)))


def two_modes(rng: Generator) -> Setup:
    """A chain, and one more spin that relaxes 4 to 25 times more slowly and holds a tenth to a third of the gap."""
    qubits, weak = int(rng.integers(2, 4)), rng.uniform(0.2, 0.5)
    hamiltonian = plus(drawn.mild_chain(rng, qubits), ("Z", [qubits], rng.uniform(0.3, 1.2)))
    return simulated(hamiltonian, evenly("XZ", qubits) | {f"X{qubits}": weak, f"Z{qubits}": weak})


_DRAWN = ("easy_chain", "easy_spins", "many_body", "glauber_rate", "davies", "noisy_spins", "gaussian_bath", "dense")
FAMILIES: dict[str, Callable[[Generator], Setup]] = {name: drawn.FAMILIES[name] for name in _DRAWN} | {
    family.__name__: family for family in (noisy_rounds, noisy_clicks, torus, two_modes)
}


def draw(family: str, seed: int) -> Setup:
    """A family's system. Its budget is a quarter of the trial's, since a fit needs no verdict."""
    sampler, settings = FAMILIES[family](np.random.default_rng([zlib.crc32(family.encode()), seed, 1]))
    if isinstance(sampler, Simulator):
        budget = drawn.LINDBLAD_TIME / sampler.delta
    else:
        budget = drawn.CLASSICAL_STEPS if isinstance(sampler, ClassicalIsing) else drawn.BATH_ROUNDS
    return Setup(sampler, {"max_steps": round(budget / 4)} | settings)


def _open_chain(qubits: int, **sizes: float) -> Setup:
    return simulated(chain(qubits, **sizes), evenly("XZ", qubits))


#: Systems whose curves are nearly one decay.
PLAIN: dict[str, Callable[[], Setup]] = {
    "Transverse-field chain of 4": lambda: _open_chain(4, ZZ=-1, X=-1),
    "Mixed-field chain of 3": lambda: _open_chain(3, ZZ=1, X=0.9, Z=0.5),
    "XXZ chain of 4": lambda: _open_chain(4, XX=1, YY=1, ZZ=0.5),
    "Classical 3 × 3 torus": lambda: with_goal(lattice(3, 0.25, measure_energy=True)),
}


class ExactCurve:
    """The exact gap in energy between two starts, or between one start and the state in which it settles."""

    def __init__(self, sampler: Sampler, starts: list[Start]) -> None:
        self._step = sampler.exact_step() if isinstance(sampler, NoisyBath) else drawn.exact_step(sampler)
        first, *others = (self._step.state(start) for start in starts)
        self._difference = first - (others[0] if others else self._step.settled(first))
        self.first_gap = self._step.energy(self._difference)

    def share(self, depth: int) -> float:
        return self._step.energy(self._step.evolve(self._difference, depth)) / self.first_gap

    def depth_for(self, error: float) -> float:
        """The last depth at which the gap is this share of its first size, with its logarithm straight in between."""
        depths, states, shares = [0], [self._difference], [1.0]
        while max(shares[-12:]) > error / 3 or len(shares) < 12:
            stride = max(depths[-1] // 16, 1)
            depths.append(depths[-1] + stride)
            states = [self._step.evolve(states[-1], stride)]
            shares.append(abs(self._step.energy(states[-1]) / self.first_gap))
        last = max(place for place, share in enumerate(shares) if share >= error)
        part = np.log(shares[last] / error) / np.log(shares[last] / shares[last + 1])
        return float(depths[last] + part * (depths[last + 1] - depths[last]))


def fitted_and_exact(setup: Setup, seed: int) -> tuple[Status, ExactCurve]:
    """A run against a bare rule, and the exact curve of the starts that its relaxation is about."""
    sampler, settings = setup
    status, starts = settle(sampler, seed, **settings), plan(sampler, **settings).starts
    return status, ExactCurve(sampler, [start for start in starts if start.name in status.relaxation.starts])
