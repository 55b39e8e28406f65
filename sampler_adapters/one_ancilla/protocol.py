"""The paper's case of system-bath rounds."""

from sampler_adapters.bath import GaussianPulse, Rounds
from sampler_adapters.bath.rounds import balanced_prior
from sampler_adapters.physics.numerics import checked_number


class OneAncilla(Rounds):
    """A round evolves under H - Ω Z / 2 + α f(t) (A ⊗ |1⟩⟨0| + A† ⊗ |0⟩⟨1|), from -T to T.

    Args:
        beta: The inverse temperature.
        envelope_width: σ, in f(t) ∝ exp(-t² / 4σ²). The frequency resolution σ_E is 1 / 2σ.
        strength: α.
        rate_width: σ_γ, the standard deviation of Ω. By default √(2 / max(β, 1)), which keeps the prior's center
            near -1 however cold the system.
        cutoff: T / σ.

    Attributes:
        center: C = -β / 8σ².
        prior_center: The mean of Ω, the paper's -x, which detailed balance fixes.

    >>> protocol = OneAncilla(beta=1, envelope_width=1, rate_width=1.5)
    >>> protocol.center, protocol.prior_center
    (-0.125, -1.25)
    """

    def __init__(
        self,
        *,
        beta: float,
        envelope_width: float = 2.0,
        strength: float = 0.5,
        rate_width: float | None = None,
        cutoff: float = 5.0,
    ) -> None:
        self.envelope_width = checked_number("envelope_width", envelope_width, 1e-9)
        self.cutoff = checked_number("cutoff", cutoff, 1)
        pulse = GaussianPulse(2 * self.cutoff * self.envelope_width, strength, self.envelope_width)
        prior = balanced_prior(beta, self.envelope_width, rate_width)
        super().__init__(beta=beta, shape=pulse, splittings=prior)
        self.strength, self.rate_width, self.prior_center = pulse.strength, prior.width, prior.center
        self.center = 0.0 - self.beta / (8 * self.envelope_width**2)

    def __str__(self) -> str:
        return f"σ = {self.envelope_width:g}, α = {self.strength:g}, σ_γ = {self.rate_width:g}, T = {self.cutoff:g}σ"
