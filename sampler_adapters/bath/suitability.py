"""Whether a round suits the energies of a system, judged from its terms alone, and the values that would.

To second order in the coupling, an ancilla with the splitting Ω drives a transition of the energy ν at the rate
F(ν - Ω) or F(ν + Ω), where F(x) = |Σ_k a_k exp(i x k dt)|² for the couplings' areas a_k.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sampler_adapters.bath.gates import Slicing, kick_areas
from sampler_adapters.bath.rounds import (
    MAX_SLICES,
    FixedSplitting,
    GaussianPulse,
    GaussianSplittings,
    Rounds,
    ShapedPulse,
    Splittings,
    named_rounds,
)
from sampler_adapters.physics.numerics import Values
from sampler_adapters.physics.operators.paulis import Term

#: Flags, by their parameters' names.
Flags = dict[str, float | str]

# The ν of the mixed-field Ising ring with unit couplings, which the defaults suit.
_DEFAULT_ENERGY = 3.0
# Transitions are taken to lie at these multiples of ν, so that no zero of F decides.
_SPREAD = np.linspace(0.5, 1.5, 21)
_SPLITTING_POINTS = 2001
# The flat pulse on that ring has a reach of 0.8 and a cooling of 0.7. Less than the least gets a warning, and more
# slices are the whole remedy only if they make both good.
_LEAST_REACH, _LEAST_COOLING = 0.03, 0.15
_GOOD_REACH, _GOOD_COOLING = 0.4, 0.4
# ν dt. The product formula heats the system from the first on, and the second is that of the defaults.
_MOST_SLICE_PHASE, _GOOD_SLICE_PHASE = 2.0, 0.75
# ν T, below which a pulse cannot tell a gain of energy from a loss.
_LEAST_ROUND_PHASE = 1.5


def transition_energy(terms: Sequence[Term], paulis: str) -> float:
    """ν, the root mean square of the energy that a coupling exchanges, on the median spin. It is 0 if none does.

    At infinite temperature ν² = ‖[H, P]‖² / ‖P‖² = 4 Σ c², over the terms that anticommute with the coupling P.
    """
    squares = defaultdict[int, defaultdict[str, float]](lambda: defaultdict(float))
    for letters, qubits, size in terms:
        for letter, qubit in zip(letters, qubits, strict=True):
            for pauli in paulis.replace(letter, "") if size else "":
                squares[qubit][pauli] += 4 * size**2
    by_spin = [math.sqrt(sum(each.values()) / len(each)) for each in squares.values()]
    return float(np.median(by_spin)) if by_spin else 0.0


class Response(NamedTuple):
    """What rounds do to transitions near one energy.

    Attributes:
        reach: Their rate, as a share of what this pulse would give with splittings near that energy.
        cooling: The difference between their populations that rounds leave, as a share of that in the Gibbs state.
    """

    reach: float
    cooling: float

    @property
    def is_enough(self) -> bool:
        return self.reach >= _LEAST_REACH and self.cooling >= _LEAST_COOLING

    @property
    def is_good(self) -> bool:
        return self.reach >= _GOOD_REACH and self.cooling >= _GOOD_COOLING


def response(rounds: Rounds, slices: int, slicing: Slicing, energy: float) -> Response:
    areas, dt = kick_areas(rounds, slices, slicing), rounds.duration / slices
    power = np.abs(np.fft.fft(areas, 64 * len(areas))) ** 2
    offsets, period = np.arange(len(power)) * (2 * math.pi / dt / len(power)), 2 * math.pi / dt
    splitting, weight = _weighted(rounds.splittings)
    excited, transitions = rounds.excitation(splitting), energy * _SPREAD
    near, far = (np.interp(transitions[:, None] + sign * splitting, offsets, power, period=period) for sign in (-1, 1))
    down, up = ((1 - excited) * near + excited * far) @ weight, (excited * near + (1 - excited) * far) @ weight
    # F is at most (Σ|a|)², and its integral over a period is Σa² times the period.
    best_rate = min(np.abs(areas).sum() ** 2, (areas**2).sum() * period / energy)
    thermal = float((down + up) @ np.tanh(rounds.beta * transitions / 2))
    cooling = float((down - up).sum()) / thermal if thermal > 1e-9 * (down + up).sum() else 1.0
    return Response(float((down + up).mean() / best_rate) if best_rate else 0.0, cooling)


def _weighted(splittings: Splittings) -> tuple[Values, Values]:
    """Splittings that stand for the prior, and their probabilities."""
    points = np.linspace(-splittings.reach, splittings.reach, _SPLITTING_POINTS)
    if (log_density := splittings.log_density(points)) is None:
        return np.array([splittings.reach]), np.ones(1)
    weight = np.exp(log_density - log_density.max())
    return points, weight / weight.sum()


class Misfit(NamedTuple):
    """Why rounds do not suit a system.

    Attributes:
        slices: A number of slices that would mend it all, or None if the splittings or the duration must change.
    """

    causes: list[str]
    slices: int | None


def misfit_of(rounds: Rounds, slices: int, slicing: Slicing, energy: float) -> Misfit | None:
    """None if the rounds suit transitions of about this energy."""
    if not energy:
        return None
    dt = rounds.duration / slices
    is_coarse = dt * energy > _MOST_SLICE_PHASE / (2 if slicing is Slicing.COUPLING_LAST else 1)
    if not is_coarse and response(rounds, slices, slicing, energy).is_enough:
        return None
    coarse, enough = f"slices of {dt:.2g} are too long", max(_enough_slices(rounds, energy), slices)
    if enough > MAX_SLICES:
        return Misfit([f"a duration of {rounds.duration:.2g} is too long"], None)
    if (finer := response(rounds, enough, slicing, energy)).is_good:
        return Misfit([coarse], enough)
    splitting, weight = _weighted(rounds.splittings)
    typical = float(np.abs(splitting) @ weight)
    is_short = finer.cooling < _GOOD_COOLING and rounds.duration * energy < _LEAST_ROUND_PHASE
    causes = [f"a duration of {rounds.duration:.2g} is too short"] * is_short
    if not is_short or not 1 / 4 < typical / energy < 4:
        causes.insert(0, f"splittings of about {typical:.2g} are too {'small' if typical < energy else 'large'}")
    return Misfit(causes + [coarse] * is_coarse, None)


def _enough_slices(rounds: Rounds, energy: float) -> int:
    resolving = math.ceil(rounds.duration * energy / _GOOD_SLICE_PHASE)
    return max(resolving, rounds.accurate_slices(2 * energy), 3)


def suited_flags(rounds: Rounds, energy: float) -> Flags:
    """Rounds of the same kind that suit this energy: in the main, the defaults in its units."""
    beta, unit = rounds.beta, energy / _DEFAULT_ENERGY
    prior: dict[str, float] = {"max_splitting": 8 * unit}
    if isinstance(rounds.splittings, FixedSplitting):
        prior = {"splitting": energy}
    elif isinstance(rounds.splittings, GaussianSplittings):
        prior = {"rate_width": 2 * unit / math.sqrt(max(beta * unit, 1))}
    if not isinstance(rounds.shape, GaussianPulse):
        pulse: Flags = {"pulse": "flat"} if isinstance(rounds.shape, ShapedPulse) else {}
        return pulse | rounded(prior | {"duration": 0.75 / unit, "strength": 1.75 * math.sqrt(unit)}) | {"slices": 3}
    # With this width, ground-state ancillas of the splitting ν meet detailed balance, and the Gaussian prior is near ν.
    balanced = math.sqrt(beta / (8 * energy)) if 0 < beta < math.inf else 1 / unit
    width = max(0.5 / unit, balanced * ("rate_width" in prior))
    if "splitting" in prior and not rounds.is_thermal:
        width = balanced
    # The couplings' areas add up to about 2.2 α √σ, which is 1 here.
    sizes = rounded(prior | {"envelope_width": width, "duration": 6 * width, "strength": 0.45 / math.sqrt(width)})
    unset = dict.fromkeys(("max_splitting", "splitting", "rate_width"))
    suited = named_rounds(beta, "gaussian", **unset | sizes, ancilla_state="thermal")
    return {**sizes, "slices": _enough_slices(suited, energy)}


def rounded(sizes: dict[str, float]) -> dict[str, float]:
    return {name: float(f"{size:.2g}") for name, size in sizes.items()}


def misfit_words(misfit: Misfit, energy: float, flags: Flags) -> str:
    *others, last = misfit.causes
    causes = f"{', '.join(others)} and {last}" if others else last
    remedy = " ".join(f"--{name.replace('_', '-')} {_spelled(value)}" for name, value in flags.items())
    return (
        f"a coupling exchanges energies of about {energy:.2g} with this Hamiltonian, for which {causes}; use {remedy}"
    )


def _spelled(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:g}"
