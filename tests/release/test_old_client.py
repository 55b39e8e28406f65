"""The released client, and what it left on disk, with today's server."""

import json

from monitor_service import RunConfig, write_config
from monitor_service.records.writer import write_record
from testbed.streams import CONFIG, ENSEMBLE, TWO_STARTS, columns, full_record, offline, shots, stored, two_start_shots

CHAIN = CONFIG.replace(tolerance=0.1)
PROGRAM = """
import json
from monitor_service import *
from monitor_service.cli import status_json

address, folder = sys.argv[1:]
heard = {}
with MonitorClient(address) as client:
    for name in ("chain", "ensemble"):
        config, record = read_config(f"{folder}/{name}.json"), read_record(f"{folder}/{name}.csv")
        with client.open_run(name, config, tags={"from": "the release"}) as run:
            run.record_batch(record[:100])
        with client.open_run(name, config) as run:
            run.record_batch(record[100:])
        assert sum(map(len, client.read_events(name))) == len(record)
        assert list(client.watch_run(name))[-1].status == run.status
        assert list(client.read_checkpoints(name))[-1] == run.status.checkpoint
        assert client.get_run(name, detail=True).status.histogram is not None
        heard[name] = status_json(run.status)
    try:
        client.open_run("chain", RunConfig(center=3))
    except ConfigMismatchError:
        client.open_run("spare", RunConfig(center=3)).close()
    assert client.cancel_run("spare").status.reason == "cancelled"
    client.delete_run("spare")
    assert [run.name for run in client.list_runs()] == ["chain", "ensemble"]
print(json.dumps(heard))
"""


def test_the_released_client_makes_every_call_and_hears_the_right_verdicts(any_release, monitor, client, tmp_path):
    runs = {"chain": (CHAIN, full_record(5000)), "ensemble": (ENSEMBLE, shots(2000))}
    for name, (config, record) in runs.items():
        write_config(config, tmp_path / f"{name}.json")
        with (tmp_path / f"{name}.csv").open("w") as file:
            write_record(file, [record], with_steps_done=False)
    heard = json.loads(any_release.run(PROGRAM, monitor.address, tmp_path))
    for name, (config, record) in runs.items():
        expected = offline(config, record).status
        assert heard[name]["reason"] == "converged"
        assert heard[name]["checkpoint"]["outer_radius"] == expected.checkpoint.outer_radius
        assert columns(stored(client, name)) == columns(record)


def test_the_released_client_can_list_a_store_with_runs_of_any_kind(any_release, monitor, client):
    client.open_run("chain", CHAIN).close()
    client.open_run("steady", RunConfig(goal="steady", starts="hot,cold")).close()
    with client.open_run("temperature", TWO_STARTS) as run:
        run.record_batch(two_start_shots(50))
    listing = "print([run.name for run in monitor_service.MonitorClient(sys.argv[1]).list_runs()])"
    assert any_release.run(listing, monitor.address) == "['chain', 'steady', 'temperature']\n"
