"""What a goal makes of an ensemble at a checkpoint."""

from dataclasses import dataclass, field

from monitor_service.rule.status import Advice, Checkpoint, Forecast, Reason, RunWarning


@dataclass(kw_only=True)
class Finding:
    """Rungs and starts are given by their places.

    Attributes:
        reason: Why the run should stop, unless a guard holds it back.
        rung: The rung that decides that.
        passed: By rung, whether it passes the goal's tests.
        advice: None where nothing would help.
        start: The start that most needs more shots.
        depth_of: The rung whose depth they should have, if it is not the deepest.
        out_of_depth: Whether only a depth beyond `max_depth` might help.
        wants_depth: Whether the balance rule would go deeper, whatever a guard then makes of that.
        counts: By rung, its groups, shots and events.
        points: By rung, the checkpoint of the balance rule.
    """

    reason: Reason | None = None
    rung: int | None = None
    passed: list[bool] = field(default_factory=list)
    warnings: tuple[RunWarning, ...] = ()
    advice: Advice | None = Advice.MORE_SHOTS
    start: int | None = None
    depth_of: int | None = None
    out_of_depth: bool = False
    wants_depth: bool = False
    forecast: Forecast | None = None
    counts: list[tuple[int, int, int]] = field(default_factory=list)
    points: list[Checkpoint | None] = field(default_factory=list)
    checkpoint: Checkpoint | None = None
