"""A fault run. The seed fixes the records, the batches and the faults; the system decides where each one lands."""

import random
import sqlite3
from collections import Counter
from contextlib import ExitStack, closing, contextmanager, nullcontext

from monitor_service.store.places import open_store
from testbed.faults.audit import audit
from testbed.faults.processes import fork_workers, terminate_a_sampler
from testbed.faults.samplers import cast, length
from testbed.postgres import execute
from testbed.processes import ServerProcess, wait_for

KILL, CRASH, DROP = "kill -9", "database crash", "lost answer"
TERM, FORK = "SIGTERM", "forked pool"


def fault_run(folder, *, seed, rounds, faults, postgres=None):
    """Rounds of new runs, each under `faults`, a count by kind. Returns counts of what happened and was checked.

    There are two replicas on `postgres` if it is given, and otherwise one server on SQLite.
    """
    rng, samplers, counts = random.Random(seed), [], Counter()
    place = postgres.new_database() if postgres else str(folder / "faults.db")
    with ExitStack() as stack:
        # Runs leave memory during every outage, so eviction and replay are under test too.
        servers = [
            stack.enter_context(ServerProcess(place, "--idle-seconds", 0.2, log=folder / f"server-{number}.log"))
            for number in range(2 if postgres else 1)
        ]
        for number in range(rounds):
            plan = list(Counter(faults).elements())
            rng.shuffle(plan)
            with ExitStack() as cleanup:
                team = [cleanup.enter_context(closing(s)) for s in cast(number, rng, servers, folder, len(plan))]
                for turn, fault in enumerate(plan):
                    server, name = rng.choice(servers), f"process-{number}-{turn}"
                    if fault == DROP:
                        _lose_an_answer(rng.choice(team), team, place)
                    elif fault == TERM:
                        _feed_until_busy(team, 1)
                        meanwhile = _killed(server) if rng.random() < 0.5 else nullcontext()
                        counts["events"] += terminate_a_sampler(server, folder / name, name, rng, meanwhile)
                    elif fault == FORK:
                        _feed_until_busy(team, 1)
                        counts["events"] += fork_workers(server, folder / name, name, rng)
                    else:
                        _feed_until_busy(team, rng.randrange(1, 12))
                        with _killed(server) if fault == KILL else _crashed(postgres):
                            pass
                    counts[fault] += 1
            samplers += team
        for server in servers:
            assert "Traceback" not in server.log.read_text(), server.log.read_text()
    with closing(open_store(place)) as store:
        counts.update(audit(store, samplers))
    return counts


def _feed_until_busy(team, answers):
    """A slice is some 30 pushes in all, so after a few answers there are others at every stage."""
    goal = sum(len(sampler.heard) for sampler in team) + answers
    for sampler in team:
        sampler.feed()
    wait_for(lambda: sum(len(sampler.heard) for sampler in team) >= goal, 90)


@contextmanager
def _killed(server):
    server.kill()
    assert "Traceback" not in server.log.read_text(), server.log.read_text()
    yield
    server.start()


@contextmanager
def _crashed(postgres):
    postgres.stop()
    yield
    postgres.start()


def _lose_an_answer(victim, team, place):
    """Also proves the fault: the server answered, the store holds that much, and the client saw a failure."""
    victim.run.flush()
    failures, victim.proxy.armed = victim.failures, True
    for sampler in team:
        sampler.feed()
    status = victim.proxy.withheld.get(timeout=90)
    assert _committed(place, victim.run.info.id) >= length(status) > 0
    wait_for(lambda: victim.failures > failures)


def _committed(place, run_id):
    query = f"SELECT max(end_index) FROM {{}}entries WHERE run_id = '{run_id}'"
    if "://" in place:
        return execute(place, query.format("gibbs_monitor."))[0][0]
    with closing(sqlite3.connect(f"file:{place}?mode=ro", uri=True)) as connection:
        return connection.execute(query.format("")).fetchone()[0]
