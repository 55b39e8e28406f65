"""The two published system-bath protocols, in their authors' parameters."""

import inspect
import math
from typing import Any, TypeVar

from monitor_service import InvalidInputError
from sampler_adapters.bath import GaussianPulse
from sampler_adapters.bath.gates import Slicing
from sampler_adapters.bath.rounds import MAX_SLICES
from sampler_adapters.bath.suitability import Flags, rounded
from sampler_adapters.physics import Start
from sampler_adapters.physics.numerics import check_count, checked_number
from sampler_adapters.samplers.bath import Bath

# The parameters of `Bath` that shape a round. A published protocol has its own in their place.
_OF_THE_ROUND = (
    *("pulse", "duration", "strength", "slices", "envelope_width"),
    *("max_splitting", "splitting", "rate_width", "ancilla_state"),
)
_SLICINGS = {1: Slicing.COUPLING_LAST, 2: Slicing.COUPLING_BETWEEN}

Kind = TypeVar("Kind", bound=type[Bath])


def _with_options_of_bath(kind: Kind) -> Kind:
    """Spell `**options` out in the class's signature, from which its command takes its flags."""
    *own, _ = inspect.signature(kind).parameters.values()
    taken = {*_OF_THE_ROUND, *(each.name for each in own)}
    others = [each for each in inspect.signature(Bath).parameters.values() if each.name not in taken]
    kind.__signature__ = inspect.Signature([*own, *others])  # type: ignore[attr-defined]
    return kind


def _check_options(name: str, options: dict[str, Any]) -> None:
    if fixed := [each for each in options if each in _OF_THE_ROUND]:
        raise InvalidInputError(f"{name} sets {fixed[0]} itself; leave it out, or use Bath", field=fixed[0])


@_with_options_of_bath
class Farrell(Bath):
    """Run the system-bath rounds of Farrell and others, arXiv:2605.26245.

    Args:
        duration: T, the length of the flat pulse. It is t_tot in the authors' code.
        strength: α, the coupling strength.
        slices: The time slices of a round, nTrot.
        max_splitting: Each splitting is drawn uniformly up to this, omega_max.
        ancillas: How many ancillas are coupled in each round.
        sites: random, for new sites in each round; or fixed, which a device needs.
    """

    name = "farrell"

    def __init__(
        self,
        hamiltonian: Any,
        *,
        beta: float,
        duration: float = 0.75,
        strength: float = 1.75,
        slices: int = 3,
        max_splitting: float = 8.0,
        ancillas: int = 1,
        sites: str = "random",
        **options: Any,
    ) -> None:
        _check_options(self.name, options)
        super().__init__(
            hamiltonian,
            beta=beta,
            duration=duration,
            strength=strength,
            slices=slices,
            max_splitting=max_splitting,
            ancillas=ancillas,
            sites=sites,
            **options,
        )


@_with_options_of_bath
class LloydAbanin(Bath):
    """Run the system-bath rounds of Lloyd and Abanin, arXiv:2506.21318.

    With a = δ √(4h / β) and M = max(NT, ⌊NT / a⌋), a round has the slices j = -M … M. Slice j couples by the angle
    θ δ f_j, where f_j ∝ exp(-a² j² / 2) and δ Σ f_j = 1. The ancillas start in their ground state.

    Args:
        beta: The inverse temperature that the pulse is shaped for.
        h: The ancillas' splitting.
        theta: θ, the sum of a round's coupling angles.
        delta: δ, the length of a slice.
        NT: The pulse is cut off this many of its widths from its middle, and after this many slices at the least.
        trotter_order: The order of the product formula: 1 or 2.
        ancillas: How many ancillas are coupled in each round.
        sites: random, for new sites in each round; or fixed, which a device needs.
    """

    name = "lloyd-abanin"

    def __init__(
        self,
        hamiltonian: Any,
        *,
        beta: float,
        h: float,
        theta: float,
        delta: float,
        NT: int = 5,  # noqa: N803  The authors spell it so.
        trotter_order: int = 1,
        ancillas: int = 1,
        sites: str = "random",
        **options: Any,
    ) -> None:
        _check_options(self.name, options)
        for name, value in (("beta", beta), ("h", h), ("theta", theta), ("delta", delta)):
            checked_number(name, value, 1e-9)
        check_count("NT", NT)
        if trotter_order not in (1, 2):
            raise InvalidInputError(f"trotter_order is {trotter_order!r}; it must be 1 or 2", field="trotter_order")
        self._slicing, self._order = _SLICINGS[trotter_order], int(trotter_order)
        slices = 2 * max(NT, int(NT / (delta * math.sqrt(4 * h / beta)))) + 1
        if slices > MAX_SLICES:
            raise InvalidInputError(
                f"a round would have {slices:,} slices, and the limit is {MAX_SLICES:,}; raise delta or h, or lower NT",
                field="delta",
            )
        duration, width = slices * delta, math.sqrt(beta / (8 * h))
        super().__init__(
            hamiltonian,
            beta=beta,
            pulse="gaussian",
            duration=duration,
            strength=theta / GaussianPulse(duration, 1.0, width).areas(slices).sum(),
            slices=slices,
            envelope_width=width,
            splitting=h,
            ancilla_state="ground",
            ancillas=ancillas,
            sites=sites,
            **options,
        )

    def _suited_flags(self, energy: float, slices: int | None) -> Flags:
        h = self.rounds.splittings.reach if slices else energy
        # a = 0.5 resolves the pulse, and ν δ = 0.3 suits a product formula of either order.
        delta = min(0.25 * math.sqrt(self.beta / h), 0.3 / energy)
        return {**rounded({"delta": delta} if slices else {"h": h, "delta": delta})}

    def describe(self, start: Start | None) -> str:
        return f"Lloyd and Abanin's rounds of order {self._order}, {super().describe(start)}"
