"""Records with no variance, in one direction or in both."""

from monitor_service.rule.status import Checkpoint, RunWarning

DEGENERATE_CODES = frozenset({"degenerate", "displaced_without_variance"})


def variance_warning(checkpoint: Checkpoint, variance: float) -> RunWarning | None:
    """`variance` is that of omega in the record itself, which a calibrated Λ would hide."""
    if checkpoint.dimensions == 0 or variance == 0:
        return RunWarning(
            "degenerate",
            "omega is constant in the window, so the record says nothing about equilibrium; check the readout",
            holds_stop=True,
        )
    if checkpoint.dimensions == 1:
        return RunWarning(
            "reduced_subspace",
            "(omega - C)³ is a linear function of omega in this record, as with a coarse register, so Λ is singular; "
            "the rule judges the one direction that has variance",
        )
    if checkpoint.floored:
        # Along a floored direction, a displacement of one floor's width is a distance of 1.
        if checkpoint.distance is None or checkpoint.distance > 1:
            return RunWarning(
                "displaced_without_variance",
                "Λ is singular and the mean is off target where the record has no variance, so the run cannot pass; "
                "check that the frequency grid is symmetric about C",
                holds_stop=True,
            )
        return RunWarning("eigenvalue_floor", "Λ is singular, and the radii rest on the eigenvalue floor")
    return None
