"""Runs, jobs and servers of the release, which has no observables, with today's samplers."""

import pytest
from qiskit_aer.primitives import SamplerV2

from monitor_service import InvalidInputError, MonitorClient
from sampler_adapters import Bath, Simulator, attach, run_sampler, save_result

TERMS = {"ZZ": -1.0, "XI": -0.5, "IX": -0.5}
RUN = {"goal": "steady", "memory_tolerance": 0.001, "max_shots": 3000, "progress": False}
ASKED = {"z": "Z0"}
PROGRAM = f"""
from qiskit_aer.primitives import SamplerV2
from sampler_adapters import *

def interrupt(status):
    raise KeyboardInterrupt

folder = sys.argv[1]
settings = {RUN} | dict(progress=interrupt, store=folder + "/runs.db")
run_sampler(Simulator({TERMS}, beta=1), name="begun", seed=1, **settings)
pubs = Bath({TERMS}, beta=1, backend="aer").pubs(1, 8, seed=0)
save_result(SamplerV2(seed=1).run(pubs).result(), folder + "/old.json")
print(attach(folder + "/old.json", store=folder + "/runs.db", progress=False).name)
"""


@pytest.fixture(scope="module")
def left(latest_release, tmp_path_factory):
    """A folder with the release's store and job and a job of today's, and the name of the old job's run."""
    folder = tmp_path_factory.mktemp("left")
    name = latest_release.run(PROGRAM, folder).strip()
    pubs = Bath(TERMS, beta=1, backend="aer").pubs(1, 8, seed=1)
    save_result(SamplerV2(seed=2**30).run(pubs).result(), folder / "new.json")
    return folder, name


def test_a_run_that_the_release_left_unfinished_goes_on_as_it_was(left):
    settings = RUN | {"name": "begun", "store": left[0] / "runs.db"}
    with pytest.raises(InvalidInputError, match="'begun' was begun without observables"):
        run_sampler(Simulator(TERMS, beta=1), observables=ASKED, **settings)
    result = run_sampler(Simulator(TERMS, beta=1), **settings)
    assert (result.status.shots, result.record.observables) == (3000, {})


def test_the_releases_job_attaches_to_the_same_run_and_a_new_job_joins_it(left, caplog):
    folder, name = left
    again = attach(folder / "old.json", store=folder / "runs.db", progress=False)
    assert (again.name, again.status.shots) == (name, 16)
    assert attach(folder / "new.json", store=folder / "runs.db", name=name, progress=False).status.shots == 32
    assert "['overlap'] are left out: the run was begun without them" in caplog.text


@pytest.mark.parametrize("order", [("old", "new"), ("new", "old")])
def test_old_and_new_jobs_make_one_run(left, order, caplog):
    result = attach(*(left[0] / f"{each}.json" for each in order), progress=False)
    assert (result.status.shots, result.record.observables) == (32, {})
    assert "old.json has none" in caplog.text


def test_a_server_of_the_release_gets_no_observables(latest_release, left, tmp_path, caplog):
    with (
        latest_release.server(tmp_path / "old.db", tmp_path / "log") as server,
        MonitorClient(server.address) as client,
    ):
        with pytest.raises(InvalidInputError, match="takes no observables"):
            run_sampler(Simulator(TERMS, beta=1), monitor=client, observables=ASKED, **RUN)
        assert not list(client.list_runs())
        assert run_sampler(Simulator(TERMS, beta=1), monitor=client, seed=1, **RUN).status.shots == 3000
        assert caplog.text.count("lacks the overlap") == 1
        assert attach(left[0] / "new.json", monitor=client, progress=False).status.shots == 16
