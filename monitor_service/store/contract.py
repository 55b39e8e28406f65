"""What the server asks of a store."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Literal, NamedTuple, Protocol

from monitor_service.errors import UnavailableError


class LockedError(UnavailableError):
    """Another replica holds a lock that the call needs. Nothing was changed, and the call may be made again."""


class SupersededError(UnavailableError):
    """The store's format has changed since it was opened, by a migration or a restore. Nothing was changed."""


class Hold(NamedTuple):
    """The sampler that feeds a chain, and a newcomer that waits to see whether it is alive. Empty text is nobody."""

    writer: str = ""
    rival: str = ""


class StoredRun(NamedTuple):
    """A run's row, with the state of its log.

    Attributes:
        config: JSON, with every default written out, so that a later release's defaults cannot change it.
        tags: JSON.
        created_at: Unix time.
        decision: The status at the first stop. Written once, and from then on the truth.
        summary: The status after `summary_entries` entries. Only a cache: it spares a replay.
        entries: The length of the log.
        length: The events in it, or an ensemble's groups.
        last_entry_at: When its last entry was received. It tells this log from one that has gone another way.
        writer: The writer of the run's `Hold`.
        rival: The rival of the run's `Hold`.
        merged: How many entries have been looked at for merging.
    """

    id: str
    name: str
    config: str
    tags: str
    created_at: float
    decision: bytes | None = None
    summary: bytes | None = None
    summary_entries: int = 0
    last_event_at: float | None = None
    entries: int = 0
    length: int = 0
    last_entry_at: float | None = None
    writer: str = ""
    rival: str = ""
    merged: int = 0

    @property
    def changed_at(self) -> float:
        return self.last_entry_at or self.created_at


class Entry(NamedTuple):
    """One commit to a run's log, or several in a row that were merged later.

    Attributes:
        number: The entry's place in the log, from 0. A merged entry has its last commit's number and time.
        start: The index of its first event, or for an ensemble of its first group.
        end: The index after its last. An entry that only reports steps, or cancels, has start == end.
        received_at: Unix time.
        source: For an ensemble, the sampler that sent it.
        source_end: For an ensemble, how many groups that source has sent, these included.
        absorbed: How many earlier commits are merged into it.
    """

    number: int
    kind: Literal["events", "cancel"]
    start: int
    end: int
    received_at: float
    payload: bytes
    source: str | None = None
    source_end: int | None = None
    absorbed: int = 0

    @property
    def first(self) -> int:
        """The number of its first commit."""
        return self.number - self.absorbed


class Append(NamedTuple):
    """A run's next entry.

    Attributes:
        after: When the entry that it must follow was received. After a failover, another may have that number.
    """

    run_id: str
    entry: Entry
    after: float | None = None


class Merge(NamedTuple):
    """The entry `whole`, which takes the place of `parts` entries."""

    whole: Entry
    parts: int


class Store(Protocol):
    """Every method is atomic, durable once it returns, and safe to call from any thread.

    A failure that may pass (a full disk, a lost connection) raises `UnavailableError`, and may or may not have
    committed. Damage raises `StoreError`. No call waits long for a lock: it raises `LockedError`. Once another server
    has migrated the store, no call changes it or returns its runs or entries: it raises `SupersededError`.

    Attributes:
        name: The store's path or URL, with no secret in it.
        shared: Whether other servers may write to it.
    """

    name: str
    shared: bool

    def check_format(self) -> None:
        """Raise `SupersededError` if the store's format is no longer this release's."""

    def create_run(self, run: StoredRun, most_runs: int) -> StoredRun | None:
        """The run of that name: the one that exists, or else this one. None if that would exceed `most_runs`."""

    def find_runs(self, names: Sequence[str]) -> Sequence[StoredRun]:
        """The runs with these names, less any that do not exist."""

    def list_runs(self, after: str, limit: int) -> Sequence[StoredRun]:
        """The runs whose names come after `after`, in order of code points."""

    def delete_run(self, run_id: str) -> None:
        """The run is gone at once, however large it is. `reclaim` frees its space."""

    def reclaim(self) -> bool:
        """Take one short step in freeing the space of deleted runs and merged entries. False if none was left."""

    def swap_hold(self, run_id: str, old: Hold, new: Hold) -> bool:
        """False, with nothing changed, unless the run's hold is `old`."""

    def append(self, appends: Sequence[Append]) -> list[bool]:
        """Commit entries together, at most one for each run.

        Returns:
            For each, False unless it is the next in its log, or if its run is gone. This alone settles races.
        """

    def merge(self, run_id: str, looked_at: int, merges: Sequence[Merge]) -> bool:
        """Put entries in the place of their parts, and note how many entries have been looked at.

        Returns:
            False, with nothing changed, unless the log still holds all of those parts.
        """

    def read_entries(self, run_id: str, first: int) -> Sequence[Entry]:
        """Entries in order from the one that holds commit `first`: as many as are cheap, and none only at the end."""

    def find_entry(self, run_id: str, index: int) -> int | None:
        """The number of the first entry that ends at or after an event index."""

    def find_source_entry(self, run_id: str, source: str, index: int) -> Entry | None:
        """The entry that holds one of a source's groups."""

    def save_decision(self, run_id: str, status: bytes) -> bytes:
        """Record a decision unless there is one, and return the one that stands."""

    def save_summary(self, run_id: str, status: bytes, entries: int, last_event_at: float | None) -> None:
        """Keep a summary, unless a later one is there."""

    def transaction(self, *, is_patient: bool = False) -> AbstractContextManager[None]:
        """Makes this thread's calls within it one atomic change. A patient one may pause, and wait for locks."""

    def close(self) -> None: ...
