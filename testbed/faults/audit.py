"""Holds what samplers sent and heard against the store's own rows, with no server in between."""

from collections import Counter

from monitor_service.model.batches import join
from monitor_service.rule.kinds import new_rule
from monitor_service.store.entries import checked_entries
from testbed.faults.samplers import length
from testbed.streams import columns


def audit(store, samplers):
    """Fails on an event that is lost, doubled or changed, and on a status that is not the offline one."""
    counts = Counter()
    for run in store.find_runs(sorted({sampler.name for sampler in samplers})):
        team = [sampler for sampler in samplers if sampler.name == run.name]
        log = list(checked_entries(store, run, 0))
        assert {entry.source for entry, _ in log} == {sampler.source for sampler in team}, run.name
        for sampler in team:
            held = join([batch for entry, batch in log if entry.source == sampler.source])
            assert columns(held) == columns(sampler.record), f"{run.name} does not hold what was acknowledged"
            stops = [status.should_stop for status in sampler.heard]
            assert stops == sorted(stops), f"{run.name} took a stop back"
            counts["failed pushes"] += sampler.failures
        record, rule, done = join([batch for _, batch in log]), new_rule(team[0].config), 0
        for status in sorted((status for sampler in team for status in sampler.heard), key=length):
            if length(status) > done:
                rule.push(record[done : length(status)])
                done = length(status)
            assert status == rule.status, f"{run.name} at {done}: heard {status}, but offline it is {rule.status}"
            counts["statuses"] += 1
        assert done == len(record), run.name
        assert (run.decision is not None) == rule.status.should_stop, run.name
        counts["merged commits"] += sum(entry.absorbed for entry, _ in log)
        counts.update(runs=1, events=len(record.omega), stops=int(rule.status.should_stop))
    assert counts["runs"] == len({sampler.name for sampler in samplers}), "a run is missing"
    return counts
