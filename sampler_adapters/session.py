"""A call's session with a monitor: reaching or embedding one, and the result that outlives it."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from monitor_service import (
    Checkpoint,
    Credentials,
    EmbeddedMonitor,
    EventBatch,
    GroupBatch,
    InvalidInputError,
    MonitorClient,
    Run,
    RunConfig,
    Rung,
    RunInfo,
    Status,
    plot_run,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_log = logging.getLogger(__name__)

#: An address, a client, or None for a monitor that is embedded for as long as it is needed.
Monitor = str | MonitorClient | None


@contextmanager
def connected(monitor: Monitor, store: str | Path | None, http: str | None, patience: float) -> Iterator[MonitorClient]:
    """A client of the monitor. A client that the caller gave is left open."""
    if monitor is not None and (store is not None or http is not None):
        raise InvalidInputError("--store and --http are for the embedded monitor; leave them out with --monitor")
    if isinstance(monitor, MonitorClient):
        yield monitor
        return
    with ExitStack() as stack:
        address = monitor or stack.enter_context(EmbeddedMonitor(store=store, http=http)).address
        _log.info("Monitor: %s%s", address, "" if monitor else " (embedded)")
        credentials = None if monitor else Credentials()
        yield stack.enter_context(MonitorClient(address, patience=patience, credentials=credentials))


@dataclass(frozen=True, kw_only=True, repr=False)
class RunResult:
    """A run as it ended. It outlives its monitor. Printed, or shown in a notebook, it is its status.

    Attributes:
        status: The verdict.
        info: The run, whose own status also has the histogram and the readings by label if the record was kept.
        record: Every event, if the record was kept.
        checkpoints: Every checkpoint, if the record was kept.
        seed: The seed that repeats the run.
        inherited_stop: Whether the run had stopped before, so that its verdict is not about this call's sampler.
        skipped: The reason for each attached result, or job on a device, that was left out.
        results: How many attached results were taken.
        cancelled: The jobs that were cancelled.
        outstanding: What has become of each job that was submitted and is not yet in the record, by id.
    """

    status: Status
    info: RunInfo
    record: EventBatch | GroupBatch | None = None
    checkpoints: Sequence[Checkpoint] = ()
    seed: int | None = None
    inherited_stop: bool = False
    skipped: dict[str, str] = field(default_factory=dict)
    results: int = 0
    cancelled: Sequence[str] = ()
    outstanding: dict[str, str] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.info.name

    @property
    def config(self) -> RunConfig:
        return self.info.config

    @property
    def rungs(self) -> tuple[Rung, ...]:
        """The table of depths, shallowest first."""
        return self.status.rungs

    def plot(self, *, views: Sequence[str] = (), title: str = "", output: str | Path | None = None) -> "Figure":
        """Draw the run. The arguments and the result are those of `plot_run`."""
        if self.record is None:
            raise InvalidInputError("this result was made with keep_record=False, so it has nothing to draw")
        return plot_run(self.info, checkpoints=self.checkpoints, views=views, title=title, output=output)

    def __repr__(self) -> str:
        return str(self.status)

    def _repr_html_(self) -> str:
        return self.status._repr_html_()


def source_name(seed: int) -> str:
    """The source under which a sampler with this seed feeds an ensemble."""
    return f"seed-{seed}"


def result_of(client: MonitorClient, run: Run, *, keep_record: bool, **more: Any) -> RunResult:
    """The result of a run that is closed."""
    name, info = run.info.name, run.info
    if keep_record:
        pages: list[Any] = list(client.read_events(name))
        info = client.get_run(name, detail=True)
        more |= {"record": type(pages[0]).join(pages), "checkpoints": list(client.read_checkpoints(name))}
    return RunResult(status=run.status, info=info, inherited_stop=run.inherited_stop, **more)
