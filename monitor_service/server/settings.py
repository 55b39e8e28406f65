"""How a server is set up. `docs/guides/operations.md` explains each setting."""

from dataclasses import dataclass, field

from monitor_service.server.access import Access


@dataclass(frozen=True, kw_only=True)
class Bounds:
    idle_seconds: float = 300.0
    metrics_expiry: float = 3600.0
    retain_days: float | None = None
    memory_events: int = 100_000_000
    max_pending: int = 2000


@dataclass(frozen=True, kw_only=True)
class ServerSettings:
    # A URL may hold a password.
    store: str = field(repr=False)
    listen: str
    http: str | None
    access: Access = field(default_factory=Access)
    bounds: Bounds = field(default_factory=Bounds)
