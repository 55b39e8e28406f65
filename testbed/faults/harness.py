"""A fault run. The seed fixes the records, the batches and the faults; the system decides where each one lands."""

import os
import random
import resource
import signal
import subprocess
import sys
from collections import Counter
from contextlib import ExitStack, closing, contextmanager, nullcontext
from unittest import mock

import psutil
import trustme

from monitor_service import MonitorClient
from monitor_service.store.locations import open_store
from monitor_service.wire.messages import status_from_bytes
from testbed.direct import query
from testbed.faults.audit import audit
from testbed.faults.migration import check_opens_whole, released_store
from testbed.faults.processes import fork_workers, terminate_a_sampler
from testbed.faults.proxy import Link
from testbed.faults.samplers import cast, length
from testbed.processes import ServerProcess, wait_for
from testbed.streams import NEVER

KILL, CRASH, DROP = "kill -9", "database crash", "lost answer"
TERM, FORK = "SIGTERM", "forked pool"
COMMIT, MERGE, MIGRATION = "shared commit", "merge", "migration"
FULL, FAILOVER = "full disk", "failover"
FREEZE, VANISH, LOSS = "frozen merge", "vanished host", "dropped packets"
_FRAGILE = [sys.executable, "-m", "testbed.faults.fragile_server"]


def fault_run(folder, *, seed, rounds, faults, postgres=None):
    """Rounds of new runs, each under `faults`, a count by kind. Returns counts of what happened and was checked.

    There are two replicas on `postgres` if it is given, and otherwise one server on SQLite. All calls use TLS.
    """
    rng, samplers, counts = random.Random(seed), [], Counter()
    place = postgres.new_database() if postgres else str(folder / "faults.db")
    authority, key = trustme.CA(), folder / "server.pem"
    authority.cert_pem.write_to_path(folder / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(key)
    # Runs leave memory during every outage, so eviction and replay are under test too.
    options = ("--idle-seconds", 0.2, "--tls-cert", key, "--tls-key", key)
    with ExitStack() as stack:
        settings = {"GIBBS_MONITOR_TLS_CA": str(folder / "ca.pem"), "FAULT_FOLDER": str(folder)}
        stack.enter_context(mock.patch.dict(os.environ, settings))
        links = [stack.enter_context(closing(Link(place))) for _ in range(2 if postgres else 0)]
        servers = [
            stack.enter_context(ServerProcess(store, *options, log=folder / f"server-{number}.log", program=_FRAGILE))
            for number, store in enumerate([link.url for link in links] or [place])
        ]
        for number in range(rounds):
            plan = list(Counter(faults).elements())
            rng.shuffle(plan)
            with ExitStack() as cleanup:
                team = [cleanup.enter_context(closing(s)) for s in cast(number, rng, servers, folder, len(plan))]
                stage = _Stage(folder, place, postgres, servers, links, team, rng)
                for turn, fault in enumerate(plan):
                    counts["events"] += _FAULTS[fault](stage, f"{number}-{turn}") or 0
                    counts[fault] += 1
            samplers += team
        for server in servers:
            assert "Traceback" not in server.log.read_text(), server.log.read_text()
    with closing(open_store(place)) as store:
        counts.update(audit(store, samplers))
    return counts


class _Stage:
    """One method for each fault. It gets a name for what it makes, and may return the events that it has checked."""

    def __init__(self, folder, place, postgres, servers, links, team, rng):
        self.folder, self.place, self.postgres = folder, place, postgres
        self.servers, self.links, self.team, self.rng = servers, links, team, rng

    def kill(self, _):
        self._feed_until_busy(self.rng.randrange(1, 12))
        with _killed(self.rng.choice(self.servers)):
            pass

    def crash(self, _):
        self._feed_until_busy(self.rng.randrange(1, 12))
        self.postgres.stop()
        self.postgres.start()

    def fail_over(self, _):
        with self.postgres.synchronous_failover():
            self._feed_until_busy(self.rng.randrange(1, 12))

    def terminate(self, name):
        self._feed_until_busy(1)
        server = self.rng.choice(self.servers)
        meanwhile = _killed(server) if self.rng.random() < 0.5 else nullcontext()
        return terminate_a_sampler(server, self.folder / f"process-{name}", name, self.rng, meanwhile)

    def fork(self, name):
        self._feed_until_busy(1)
        return fork_workers(self.rng.choice(self.servers), self.folder / f"process-{name}", name, self.rng)

    def lose_an_answer(self, _):
        """Also proves the fault: the server had its answer, the store holds that much, and a client saw a failure."""
        victim = self.rng.choice(self.team)
        # Two samplers that send one chain cannot be told apart.
        victims = [each for each in self.team if (each.name, each.source) == (victim.name, victim.source)]
        status = status_from_bytes(self._spring(f"answer to {victim.name} {victim.source or ''}", victims))
        ((committed,),) = query(self.place, f"SELECT max(end_index) FROM entries WHERE run_id = '{victim.run.info.id}'")
        assert committed >= length(status) > 0
        failures = sum(each.failures for each in victims)
        for each in victims:
            each.proxy.cut()
        wait_for(lambda: sum(each.failures for each in victims) > failures)

    def freeze(self, name):
        server = self._frozen_in_a_merge()
        try:
            return self._go_on_without(server, name)
        finally:
            server.process.send_signal(signal.SIGCONT)

    def vanish(self, name):
        """A replica is cut off from the database in the middle of a merge, and runs on."""
        server = self._frozen_in_a_merge()
        with self.links[self.servers.index(server)].dropping_packets():
            server.process.send_signal(signal.SIGCONT)
            return self._go_on_without(server, name)

    def drop_packets(self, _):
        """Between a sampler and its server, for as long as the others take to get some answers."""
        victim = self.rng.choice(self.team)
        with victim.proxy.dropping_packets():
            self._feed_until_busy(self.rng.randrange(6, 12))

    def _frozen_in_a_merge(self):
        server = self._server_that_springs(FREEZE)
        wait_for(lambda: psutil.Process(server.process.pid).status() == psutil.STATUS_STOPPED)
        return server

    def _go_on_without(self, stuck, name):
        """The other replica must take a push, and the database must free the stuck replica's lock by itself."""
        others = [server for server in self.servers if server is not stuck]
        for server in others:
            with MonitorClient(server.address, spool=self.folder / f"process-{name}") as client:
                with client.open_run(name, NEVER) as run:
                    run.record(0.5)
                assert run.status.events == 1
            query(self.place, "SET lock_timeout = '30s'; SELECT FROM runs FOR SHARE")
        return len(others)

    def _server_that_springs(self, trap):
        pid = int(self._spring(trap, self.team))
        (server,) = (server for server in self.servers if server.process.pid == pid)
        return server

    def kill_within(self, trap):
        server = self._server_that_springs(trap)
        assert server.process.wait(30) == -signal.SIGKILL
        with _killed(server):
            pass

    def kill_a_migration(self, name):
        self._feed_until_busy(1)
        place, rows = released_store(self.folder / f"old-{name}.db", self.postgres)
        (self.folder / MIGRATION).touch()
        words = [*_FRAGILE, "serve", "--store", place, "--listen", "127.0.0.1:0", "--http", "off"]
        assert subprocess.run(words, timeout=90).returncode == -signal.SIGKILL
        (self.folder / "sprung").unlink()
        check_opens_whole(place, rows)

    def fill_the_disk(self, _):
        """The limit on a file's size stands in for the disk. It leaves room for less than a page, so writes tear."""
        (server,), failures = self.servers, sum(each.failures for each in self.team)
        limit = (self.rng.randrange(1, 4096), resource.RLIM_INFINITY)
        before = resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, limit)
        self._feed()
        wait_for(lambda: sum(each.failures for each in self.team) >= failures + len(self.team), 90)
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, before)

    def _spring(self, trap, waiting):
        """Set a trap once some samplers have nothing left to send, feed, and return the note of whoever springs it."""
        for sampler in waiting:
            sampler.run.flush()
        (self.folder / trap).touch()
        self._feed()
        wait_for((sprung := self.folder / "sprung").exists, 90)
        note = sprung.read_bytes()
        sprung.unlink()
        return note

    def _feed(self):
        for sampler in self.team:
            sampler.feed()

    def _feed_until_busy(self, answers):
        """A slice is some 30 pushes in all, so after a few answers there are others at every stage."""
        goal = sum(len(sampler.heard) for sampler in self.team) + answers
        self._feed()
        wait_for(lambda: sum(len(sampler.heard) for sampler in self.team) >= goal, 90)


_FAULTS = {
    KILL: _Stage.kill,
    CRASH: _Stage.crash,
    FAILOVER: _Stage.fail_over,
    TERM: _Stage.terminate,
    FORK: _Stage.fork,
    DROP: _Stage.lose_an_answer,
    COMMIT: lambda stage, _: stage.kill_within(COMMIT),
    MERGE: lambda stage, _: stage.kill_within(MERGE),
    MIGRATION: _Stage.kill_a_migration,
    FULL: _Stage.fill_the_disk,
    FREEZE: _Stage.freeze,
    VANISH: _Stage.vanish,
    LOSS: _Stage.drop_packets,
}


@contextmanager
def _killed(server):
    server.kill()
    assert "Traceback" not in server.log.read_text(), server.log.read_text()
    yield
    server.start()
