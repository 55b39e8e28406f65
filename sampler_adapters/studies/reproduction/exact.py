"""The first experiment: a case's exact evolution from the maximally mixed state."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from monitor_service import InvalidInputError
from sampler_adapters.physics import Relaxation
from sampler_adapters.studies.reproduction.design import Case, Design
from sampler_adapters.studies.reproduction.ensembles import DEPTHS

_POINTS = 25


@dataclass(frozen=True)
class Exact:
    """Times are Lindblad times, and energy errors are absolute.

    Attributes:
        relaxation_time: O_c, where `times` ends.
        tolerance_time: When D_Λ falls to the tolerance; 0 if it starts inside.
        tolerance_energy_error: The energy error then.
        energy_variance: That of H in the Gibbs state.
        depth_energy_errors: By each depth, in steps, that an ensemble can find sufficient.
    """

    relaxation_time: float
    tolerance_time: float
    tolerance_energy_error: float
    energy_variance: float
    times: list[float]
    distances: list[float]
    energy_errors: list[float]
    depth_energy_errors: dict[int, float]


def evolve(case: Case, design: Design) -> Exact:
    lindbladian = case.lindbladian()
    relaxation = Relaxation(lindbladian)
    end = relaxation.relaxation_time(design.energy_error)
    if not end:
        problem = "never comes" if end is None else "starts"
        raise InvalidInputError(
            f"{case.name} {problem} within energy_error, {design.energy_error:g}, so it has no relaxation time",
            field="energy_error",
        )
    crossing = 0.0
    if relaxation.distance(0) > case.tolerance:
        crossing = brentq(lambda time: relaxation.distance(time) - case.tolerance, 0, 10 * end)
    times = np.linspace(0, end, _POINTS).tolist()
    return Exact(
        relaxation_time=end,
        tolerance_time=float(crossing),
        tolerance_energy_error=abs(relaxation.energy_error(crossing)),
        energy_variance=float(lindbladian.gibbs_weights @ (lindbladian.energies - lindbladian.gibbs_energy) ** 2),
        times=times,
        distances=[relaxation.distance(time) for time in times],
        energy_errors=[abs(relaxation.energy_error(time)) for time in times],
        depth_energy_errors={depth: abs(relaxation.energy_error(depth * design.delta)) for depth in DEPTHS},
    )
