import json

import pytest
from qiskit.primitives import PrimitiveResult
from qiskit_ibm_runtime.api.exceptions import RequestsApiError

from monitor_service import ConfigMismatchError, InvalidInputError, MonitorError, UnavailableError
from sampler_adapters.qiskit.attachment import Attachment
from sampler_adapters.qiskit.folder import Folder
from sampler_adapters.qiskit.jobs import Jobs
from sampler_adapters.qiskit.results import inspect_result
from tests.attach.samples import manifest, result, save


def shots(client):
    (run,) = client.list_runs()
    return run.status.shots


def test_a_restart_without_a_name_resumes_and_counts_each_job_once(attach, cloud, client):
    cloud.add(1)
    attach("--tag", "gibbs")
    cloud.held = {cloud.add(0, data=result(0, steps=16)): None} | cloud.held
    attach("--tag", "gibbs")
    assert shots(client) == 100


def test_a_job_counts_once_by_id_and_as_a_file(attach, cloud, client, tmp_path):
    attach(cloud.add(1), "--run", "r")
    attach(save(tmp_path / "a.json", result(1)), save(tmp_path / "b.json", result(1)), "--run", "r")
    assert shots(client) == 50


def test_a_result_that_was_cut_short_is_completed(client):
    whole = inspect_result(result(1), "job")
    Attachment(client, "r", {}).take(whole._replace(groups=whole.groups[:20]))
    assert Attachment(client, "r", {}).take(whole).shots == 50


def test_manifests_that_disagree_send_nothing(attach, client, tmp_path):
    files = save(tmp_path / "a.json", result(1)), save(tmp_path / "b.json", result(2, center=1))
    with pytest.raises(InvalidInputError, match=r"b\.json.*a\.json.*center"):
        attach(*files)
    assert not list(client.list_runs())


def test_flags_come_before_the_manifest(attach, client, tmp_path):
    attach(save(tmp_path / "a.json", result(1, beta=1, sigma_e=1, rate="metropolis")), "--center", 0.25, "--run", "r")
    config = client.get_run("r").config
    assert (config.target_center, config.base_depth) == (0.25, 8)


def test_pending_jobs_are_awaited_and_bad_ones_skipped(attach, cloud, client):
    bad = {cloud.add(1, "Failed"), cloud.add(2, "Cancelled"), cloud.add(3, data=PrimitiveResult([]))}
    slow, statuses = cloud.add(4, "Queued"), iter(["Queued", "Novel", "Running", "Completed"])
    cloud.add(5, session="another")
    cloud.on_list = lambda: setattr(cloud.held[slow], "status", next(statuses))
    assert set(attach("--session", "s")["skipped"]) == bad
    assert shots(client) == 50


@pytest.mark.parametrize("asked", [False, True])
def test_a_stop_cancels_only_waiting_jobs_that_were_meant_and_only_if_asked(attach, cloud, asked):
    cloud.add(1)
    waiting = cloud.add(2, "Queued")
    cloud.add(3, "Running")
    cloud.add(4, "Queued", tag="another")
    cloud.add(5, "Queued", program="estimator")
    cloud.add(6, "Novel")
    report = attach("--tag", "gibbs", "--max-shots", 50, *["--cancel-on-stop"] * asked)
    assert report["cancelled"] == cloud.cancels == [waiting] * asked


def test_another_experiments_stop_cancels_nothing(attach, cloud):
    attach(cloud.add(1, tag="old"), "--run", "r", "--max-shots", 50)
    cloud.add(2, data=result(2, center=1))
    cloud.add(3, "Queued")
    with pytest.raises(ConfigMismatchError):
        attach("--tag", "gibbs", "--run", "r", "--max-shots", 50, "--cancel-on-stop")
    assert not cloud.cancels


@pytest.mark.parametrize("refused", [False, True])
def test_a_job_that_wins_the_race_with_its_cancellation_is_taken_once(attach, cloud, client, refused):
    first, racer = cloud.add(1), cloud.add(2, "Queued")

    def finish():
        cloud.held[racer].status = "Completed"
        if refused:
            raise RequestsApiError("conflict", 409)

    cloud.on_cancel = finish
    assert attach(first, racer, "--max-shots", 50, "--cancel-on-stop")["cancelled"] == []
    assert shots(client) == 100


def test_paging_misses_nothing_while_jobs_arrive(cloud):
    for number in range(60):
        cloud.add(number)
    late = [60, 61]
    cloud.on_list = lambda: late and cloud.add(late.pop())
    jobs = Jobs(cloud, tag="gibbs")
    assert [found.origin for found in jobs.poll()] == [f"job {name}" for name in cloud.held]
    assert not list(jobs.poll())


def test_passing_errors_are_ridden_out_and_lasting_ones_reported(cloud):
    cloud.add(1)
    jobs = Jobs(cloud, tag="gibbs", sleep=lambda _: None)
    cloud.faults = [ConnectionError(), None, RequestsApiError("busy", 503), None, RequestsApiError("reset")]
    assert len(list(jobs.poll())) == 1
    cloud.faults = [RequestsApiError("expired", 401)]
    with pytest.raises(MonitorError, match="refused"):
        list(jobs.poll())
    cloud.faults = [ConnectionError()] * 100
    with pytest.raises(UnavailableError):
        list(jobs.poll())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "give one"),
        (["--tag", ""], "not empty"),
        (["--tag", "none"], "no result"),
        (["typo"], "no file"),
        (["a" * 20], "not found"),
        ([".", "--cancel-on-stop"], "for jobs"),
        (["a" * 20, "--follow"], "one folder"),
    ],
)
def test_a_command_that_points_at_nothing_is_refused(attach, arguments, cause):
    with pytest.raises(InvalidInputError, match=cause):
        attach(*arguments)


def test_a_half_written_file_is_taken_when_it_is_whole(tmp_path):
    folder, text = Folder(tmp_path), save(tmp_path / "a.json", result(1)).read_text()
    (tmp_path / "a.json").write_text(text[:200])
    assert (list(folder.poll()), len(folder.skipped)) == ([], 1)
    (tmp_path / "a.json").write_text(text)
    assert (len(list(folder.poll())), list(folder.poll()), folder.skipped) == (1, [], {})


def test_a_file_waits_for_the_manifest_beside_it(tmp_path):
    folder = Folder(tmp_path)
    save(tmp_path / "a.json", {"00000001 00000001": 5})
    assert not list(folder.poll())
    manifest().write(tmp_path / "a.manifest.json")
    assert [len(found.groups) for found in folder.poll()] == [5]


def test_a_followed_folder_ends_at_the_stop(attach, tmp_path):
    for seed in range(3):
        save(tmp_path / f"{seed}.json", result(seed))
    report = attach(tmp_path, "--follow", "--max-shots", 100)
    assert (report["reason"], report["results"]) == ("budget_exhausted", 2)


def test_balanced_results_converge(attach, tmp_path):
    for seed in range(3):
        save(tmp_path / f"{seed}.json", result(seed, shots=2000, steps=32))
    even = manifest(32).model_dump() | {"grid": [-3, -1, 1, 3], "frequency": {"name": "sign", "width": 2}, "steps": 16}
    for path in tmp_path.glob("*.json"):
        path.write_text(path.read_text().replace("gibbs_monitor", "other"))
    (tmp_path / "layout.json").write_text(json.dumps(even))
    assert attach(tmp_path, "--manifest", tmp_path / "layout.json", "--tolerance", 0.1)["reason"] == "converged"
