"""Samplers that use the real client, and remember all that it was told."""

from monitor_service import MonitorClient, UnavailableError
from monitor_service.wire.messages import status_from_wire
from testbed.faults.proxy import Proxy
from testbed.streams import CONFIG, ENSEMBLE, full_record, shots

# Each stops part of the way through its record, so that faults come before, at and after the decision.
CHAIN_RULE = CONFIG.replace(tolerance=0.08)
ENSEMBLE_RULE = ENSEMBLE


def length(status):
    """How far the record went, in the unit of its index."""
    return status.events if status.groups is None else status.groups


class Sampler:
    """Gives its record a slice at a time, through a proxy of its own.

    Attributes:
        heard: Every status that reached its client.
        failures: Its pushes that got no answer, or a retryable refusal.
    """

    def __init__(self, name, config, record, *, servers, spool, slices, parcel, source=None):
        self.name, self.config, self.record, self.source = name, config, record, source
        self.heard, self.failures = [], 0
        self.proxy = Proxy([server.address for server in servers])
        self._slice = -(-len(record) // slices)
        self._client = MonitorClient(self.proxy.address, patience=90, spool=spool)
        self._call, self._client._connection.call = self._client._connection.call, self._overheard
        self.run = self._client.open_run(name, config, source=source, from_start=True, batch_events=parcel)

    def feed(self):
        self.run.record_batch(self.record[self.run.next_index : self.run.next_index + self._slice])

    def close(self):
        try:
            self._client.close()
        finally:
            self.proxy.close()

    def _overheard(self, method, *arguments):
        try:
            answer = self._call(method, *arguments)
        except UnavailableError:
            self.failures += method == "PushEvents"
            raise
        if method != "GetFeatures":
            self.heard.append(status_from_wire(answer.status if method == "PushEvents" else answer.run.status))
        return answer


def cast(label, rng, servers, spool, slices):
    """Three lone chains, a chain that two samplers send at once in different batches, and an ensemble of three."""
    parts = [(f"chain-{label}-{n}", CHAIN_RULE, full_record(4000, rng.getrandbits(32)), None) for n in range(3)]
    parts += [(f"raced-{label}", CHAIN_RULE, full_record(4000, rng.getrandbits(32)), None)] * 2
    parts += [(f"ensemble-{label}", ENSEMBLE_RULE, shots(600, seed=rng.getrandbits(32)), f"s{n}") for n in range(3)]
    for number, (name, config, record, source) in enumerate(parts):
        # The samplers of one run start on different replicas. The raced chain's stay there, and the others move.
        turn = number % len(servers)
        route = servers[turn : turn + 1] if name.startswith("raced") else servers[turn:] + servers[:turn]
        parcel = max(len(record.omega) // slices // 4, 1) + rng.randrange(15)
        yield Sampler(
            name, config, record, servers=route, spool=spool / str(number), slices=slices, parcel=parcel, source=source
        )
