"""A small sampler's exact evolution, as a table."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax

from monitor_service import InvalidInputError
from sampler_adapters.bath.averaged_round import AveragedRound
from sampler_adapters.bath.round_evolution import RoundEvolution
from sampler_adapters.physics import Lindbladian, Relaxation
from sampler_adapters.physics.evolution.dynamics import ChannelEvolution, ExactEvolution, StepChannel
from sampler_adapters.physics.numerics import Values, check_positive
from sampler_adapters.sampler import Sampler
from sampler_adapters.samplers.bath import Bath
from sampler_adapters.samplers.simulator import Simulator


@dataclass(frozen=True, kw_only=True)
class RelaxationTable:
    """What `relax` finds. Time is Lindblad time for the simulator, and counts steps for any other sampler.

    A distance is measured from the record's centre. For a `Bath` whose record has none, the fields about distances are
    None, and their columns are left out.

    Attributes:
        gibbs_energy: The energy of the exact Gibbs state.
        transition_rate: Transitions per unit of time, at rest.
        marginal_covariance: Λ*, which sets the metric of the distances.
        relaxation_time: The paper's O: the first time at which the energy is within the error. None if it never is,
            or if a `Bath` only passes through on its way to another energy.
        distance_at_relaxation: D_Λ at that time.
        curves: The columns `time`, `energy_error`, `distance`, and `window_distance`, that of the record in (t/2, t].
            A `Bath` has whole times, and also `energy` and `current`, the mean sum of omega in the next round.
        omega: Values of omega, rising.
        weights: The record at rest, at each value of `omega`.
        is_density: Whether the weights are a density, and not the probabilities of separate lines.
        settled_energy: For a `Bath`, the energy at which it comes to rest from this start.
        settling_time: For a `Bath`, the rounds from which on the energy stays within the error of `settled_energy`.
    """

    gibbs_energy: float
    transition_rate: float
    marginal_covariance: Values | None
    relaxation_time: float | None
    distance_at_relaxation: float | None
    curves: dict[str, list[float]]
    omega: list[float]
    weights: list[float]
    is_density: bool
    settled_energy: float | None = None
    settling_time: int | None = None


def relax(
    sampler: Sampler,
    *,
    start: Any = None,
    energy_error: float = 1e-3,
    until: float | None = None,
    points: int = 13,
    density_points: int = 201,
) -> RelaxationTable:
    """Evolve a state exactly, and set its energy error beside the distance that the monitor would see.

    Args:
        sampler: A sampler on a small system.
        start: As `Sampler.start` takes it. The default is maximally mixed.
        energy_error: The error that defines the relaxation time.
        until: The last time. By default it is a little past the relaxation time.
        points: The times in the table.
        density_points: The values of omega at which a density is given.

    Returns:
        The table, with the record at rest.

    >>> from sampler_adapters.physics import ising
    >>> round(relax(Simulator(ising(3), beta=1)).relaxation_time, 2)
    23.55
    """
    if until is not None:
        check_positive("until", until)
    check_positive("energy_error", energy_error)
    if isinstance(sampler, Bath):
        return _relax_rounds(sampler, start, energy_error, until, points, density_points)
    sampler.hamiltonian.check_is_small()
    state = None if start is None else sampler.start(start).dense
    evolution: ExactEvolution
    if isinstance(sampler, Simulator):
        lindbladian = sampler.lindbladian
        evolution, gibbs_energy, rate = (
            Relaxation(lindbladian, state),
            lindbladian.gibbs_energy,
            lindbladian.transition_rate,
        )
        (omega, weights), is_density = _lindblad_record(lindbladian, density_points), bool(lindbladian.sigma_e)
    else:
        channel = exact_channel(sampler)
        evolution, gibbs_energy = ChannelEvolution(channel, state), channel.gibbs_energy
        record, order = channel.record(channel.stationary), channel.offsets.argsort()
        rate, is_density = float(record.sum()), False
        omega, weights = channel.offsets[order] + sampler.config().target_center, record[order] / rate
    time = evolution.relaxation_time(energy_error)
    if until is None:
        # A round tenth of that time, so that the table has round times and ends a little past it.
        tenth = (time or 20 / rate) / 10
        until = 12 * float(f"{tenth:.2g}")
    times = np.linspace(0, until, points).tolist()
    return RelaxationTable(
        gibbs_energy=gibbs_energy,
        transition_rate=rate,
        marginal_covariance=evolution.marginal_covariance,
        relaxation_time=time,
        distance_at_relaxation=None if time is None else evolution.distance(time),
        curves={
            "time": times,
            "energy_error": [evolution.energy_error(t) for t in times],
            "distance": [evolution.distance(t) for t in times],
            "window_distance": [evolution.distance(t / 2, t) for t in times],
        },
        omega=omega.tolist(),
        weights=weights.tolist(),
        is_density=is_density,
    )


def _relax_rounds(
    bath: Bath, start: Any, energy_error: float, until: float | None, points: int, density_points: int
) -> RelaxationTable:
    # A system that is too large is refused by the channel, before any start is searched for.
    state = bath.start(start).dense if start is not None and bath.hamiltonian.is_small else None
    channel, hamiltonian = AveragedRound(bath.design), bath.hamiltonian.matrix
    levels = np.linalg.eigvalsh(hamiltonian)
    gibbs_energy = float(levels[0] if bath.beta == math.inf else softmax(-bath.beta * levels) @ levels)
    has_center = not bath.rounds.why_no_temperature
    evolution = RoundEvolution(
        channel, hamiltonian, gibbs_energy, bath.config().target_center if has_center else 0, state
    )
    settling_time = evolution.settling_time(energy_error)
    settles_there = abs(evolution.settled_energy - gibbs_energy) <= energy_error
    time = evolution.relaxation_time(energy_error) if settles_there else None
    if until is None:
        until = 12 * math.ceil((settling_time or 20) / 10)
    times = np.unique(np.linspace(0, until, points).round()).tolist()
    errors = [evolution.energy_error(t) for t in times]
    curves = {"time": times, "energy_error": errors}
    if has_center:
        curves["distance"] = [evolution.distance(t) for t in times]
        curves["window_distance"] = [evolution.distance(t / 2, t) for t in times]
    curves |= {"energy": [gibbs_energy + error for error in errors], "current": [evolution.current(t) for t in times]}
    law, reach = channel.frequencies, bath.rounds.splittings.reach
    omega = np.linspace(-reach, reach, density_points) if law.is_continuous else law.omega
    return RelaxationTable(
        gibbs_energy=gibbs_energy,
        transition_rate=evolution.resting_rate,
        marginal_covariance=evolution.marginal_covariance if has_center else None,
        relaxation_time=time,
        distance_at_relaxation=evolution.distance(time) if has_center and time is not None else None,
        curves=curves,
        omega=omega.tolist(),
        weights=evolution.resting_record(omega).tolist(),
        is_density=law.is_continuous,
        settled_energy=evolution.settled_energy,
        settling_time=settling_time,
    )


def exact_channel(sampler: Sampler) -> StepChannel:
    if isinstance(sampler, Bath):
        raise InvalidInputError("bath cannot be calibrated; relax gives its exact curve", field="protocol")
    if (channel := sampler.channel()) is None:
        raise InvalidInputError(
            f"{sampler.name} has no exact channel for a system this large; take fewer qubits, or fewer slices",
            field="qubits",
        )
    return channel


def _lindblad_record(lindbladian: Lindbladian, points: int) -> tuple[Values, Values]:
    """The record at rest: over four standard deviations about C, or at each Bohr frequency that occurs."""
    if lindbladian.sigma_e:
        omega = lindbladian.center + math.sqrt(lindbladian.marginal_covariance[0, 0]) * np.linspace(-4, 4, points)
        return omega, lindbladian.equilibrium_density(omega)
    weights = lindbladian.jumps.record(np.diag(lindbladian.gibbs_weights)) / lindbladian.transition_rate
    return lindbladian.jumps.offsets[weights > 1e-14], weights[weights > 1e-14]
