"""Every ending of a run on a device, through Runtime's real client: no job is lost, and none is bought twice."""

import json
import shutil
import signal
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit.providers import JobError
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from typer.testing import CliRunner

from monitor_service import InvalidInputError, MonitorClient, MonitorError, Run, UnavailableError
from monitor_service.cli import new_app
from sampler_adapters import Bath, attach, run_sampler
from sampler_adapters.cli.command import sampler_command
from sampler_adapters.job_notes import jobs_folder, run_tag
from sampler_adapters.qiskit import attachment, jobs, runtime_runner
from testbed.streams import columns
from tests.attach.device import DeviceCloud

JOB_SHOTS, BUDGET = 20, 60
SETTINGS = {"max_shots": BUDGET, "max_depth": 2, "base_depth": 2, "progress": False}
manila = cache(FakeManilaV2)


@pytest.fixture
def cloud(monkeypatch):
    cloud = DeviceCloud(manila())
    monkeypatch.setattr(jobs, "saved_account", lambda instance=None: cloud)
    monkeypatch.setattr(jobs, "_PAUSES", (0, 0, 0))
    monkeypatch.setattr(runtime_runner, "_POLL_SECONDS", 0)
    return cloud


def bath(cloud, **options):
    sampler = Bath({"Z": 1}, beta=1, ancillas=1, slices=1, backend=cloud.device, shots_per_schedule=5, **options)
    sampler.least_shots = JOB_SHOTS
    sampler.most_steps = 2 * JOB_SHOTS
    return sampler


def run(cloud, **settings):
    return run_sampler(bath(cloud), **SETTINGS | settings)


def at_job(number, action):
    """A hook that acts once, on the job of this number from 0."""
    done = []

    def hook(name):
        if int(name[3:]) == number and not done:
            done.append(name)
            action(name)

    return hook


def raising(error):
    def action(*_):
        raise error

    return action


def interrupt_at(cloud, number):
    def pause(_):
        cloud.is_paused = True
        raise KeyboardInterrupt

    cloud.on_poll = at_job(number, pause)


def interrupted(cloud, **settings):
    interrupt_at(cloud, 1)
    result = run(cloud, **settings)
    cloud.is_paused = False
    return result


def assert_each_shot_was_bought_once_and_recorded(cloud, result):
    assert result.status.shots == sum(map(cloud.shots, cloud.completed)) == BUDGET
    schedules = [cloud.schedules(name) for name in cloud.completed]
    assert len(set().union(*schedules)) == sum(map(len, schedules))
    assert [name for name, job in cloud.held.items() if job.status == "Queued"] == []
    assert (result.outstanding, result.inherited_stop) == ({}, False)


def test_a_finished_run_keeps_its_record_and_attach_judges_its_jobs_alike(cloud):
    result = run(cloud, name="ring")
    assert_each_shot_was_bought_once_and_recorded(cloud, result)
    again = attach(tag=run_tag(result.info.id), service=cloud, progress=False)
    assert (again.config, again.config.goal) == (result.config, "steady")
    assert columns(again.record) == columns(result.record)
    [kept] = [path for path in jobs_folder().rglob("*") if path.is_file()]
    assert columns(run(cloud, name="ring", store=kept).record) == columns(result.record)
    assert sum(map(cloud.shots, cloud.completed)) == BUDGET


@pytest.mark.parametrize("place", ["nowhere", "store", "monitor"])
def test_an_interrupt_names_the_queued_job_and_the_same_call_collects_it(cloud, place, tmp_path, request, caplog):
    settings = {"store": tmp_path / "runs.db"} if place == "store" else {}
    if place == "monitor":
        settings = {"monitor": request.getfixturevalue("monitor").address}
    cloud.keeps_metadata = False
    first = interrupted(cloud, **settings)
    queued = list(cloud.held)[1]
    assert first.outstanding == {queued: f"job {queued} is still queued on ibm_standin, and was not cancelled"}
    assert (first.status.shots, f"Job {queued} is still queued" in caplog.text) == (
        cloud.shots(cloud.completed[0]),
        True,
    )
    second = run(cloud, **settings)
    assert second.name == first.name
    assert_each_shot_was_bought_once_and_recorded(cloud, second)


def test_an_interrupt_while_collecting_loses_nothing_and_another_seed_collects_too(cloud):
    first = interrupted(cloud, name="ring", seed=1)
    assert interrupted(cloud, name="ring").outstanding == first.outstanding
    assert len(cloud.held) == 2
    assert_each_shot_was_bought_once_and_recorded(cloud, run(cloud, name="ring", seed=2))


def test_a_new_run_leaves_the_unfinished_one_of_its_name_alone(cloud):
    interrupted(cloud, name="ring")
    assert run(cloud, name="ring", if_exists="new").name == "ring-2"
    assert run(cloud, name="ring").status.shots == BUDGET
    assert sum(map(cloud.shots, cloud.completed)) == 2 * BUDGET


@pytest.mark.parametrize("has_arrived", [True, False])
def test_a_process_killed_while_submitting_leaves_a_note_that_finds_the_job(cloud, monitor, tmp_path, has_arrived):
    def kill(name):
        shutil.copytree(jobs_folder(), tmp_path / "at-the-kill")
        if not has_arrived:
            del cloud.held[name]
        raise SystemExit

    cloud.on_submit = at_job(1, kill)
    with pytest.raises(SystemExit):
        run(cloud, monitor=monitor.address)
    shutil.rmtree(jobs_folder())
    (tmp_path / "at-the-kill").rename(jobs_folder())
    [note] = [json.loads(path.read_text()) for path in jobs_folder().rglob("*.json")]
    assert (note["version"], "id" in note["job"]) == (1, False)
    assert_each_shot_was_bought_once_and_recorded(cloud, run(cloud, monitor=monitor.address))


def test_another_machine_finds_the_job_by_its_tags(cloud, monitor):
    first = interrupted(cloud, name="ring", monitor=monitor.address)
    shutil.rmtree(jobs_folder())
    second = run(cloud, name="ring", monitor=monitor.address)
    assert_each_shot_was_bought_once_and_recorded(cloud, second)
    # The first machine might still be at work, and would draw the same schedules.
    assert second.seed != first.seed


def test_a_job_that_was_half_recorded_is_completed(cloud, monkeypatch):
    record = Run.record_batch

    def half(self, batch):
        record(self, batch[: len(batch) // 2])
        raise RuntimeError("out of memory")

    with monkeypatch.context() as patch:
        patch.setattr(Run, "record_batch", half)
        with pytest.raises(RuntimeError) as caught:
            run(cloud)
    assert 0 < caught.value.run_result.status.shots < cloud.shots(cloud.completed[0])
    assert_each_shot_was_bought_once_and_recorded(cloud, run(cloud))


def test_a_job_that_attach_took_meanwhile_counts_once(cloud, monitor, monkeypatch):
    monkeypatch.setattr("sampler_adapters.qiskit.attachment._FEWEST_EVENTS", 1)
    first = interrupted(cloud, monitor=monitor.address)
    attach(*first.outstanding, service=cloud, name=first.name, monitor=monitor.address, progress=False)
    assert_each_shot_was_bought_once_and_recorded(cloud, run(cloud, monitor=monitor.address))


def test_a_job_that_differs_from_the_last_only_in_its_weights_is_collected(cloud, monkeypatch):
    monkeypatch.setattr(attachment, "_FEWEST_EVENTS", 1)
    clicks = {"splitting": 2, "ancilla_state": "ground", "misread": 0.01}
    interrupt_at(cloud, 1)
    run_sampler(bath(cloud, **clicks), seed=1, **SETTINGS)
    cloud.is_paused = False
    result = run_sampler(bath(cloud, **clicks), **SETTINGS)
    assert result.status.shots == sum(map(cloud.shots, cloud.completed)) == BUDGET


def test_the_same_call_finds_its_run_when_other_sites_are_now_preferred(cloud):
    def chain(**options):
        terms = {"ZZI": 1, "IZZ": 1, "XII": 0.5, "IXI": 0.5, "IIX": 0.5}
        return Bath(terms, beta=1, ancillas=1, slices=1, backend=cloud.device, shots_per_schedule=5, **options)

    # An ancilla on the middle spin conserves the reflection, which the run then measures.
    middle = chain(layout={"spins": [0, 1, 2], "ancillas": [3], "sites": [1]})
    assert chain().layout["sites"] != [1]
    interrupt_at(cloud, 0)
    first = run_sampler(middle, **SETTINGS)
    cloud.is_paused = False
    second = run_sampler(chain(), **SETTINGS)
    assert second.name == first.name
    assert second.status.shots == sum(map(cloud.shots, cloud.completed))


def test_the_queued_job_of_a_run_that_has_stopped_is_cancelled(cloud, monitor):
    first = interrupted(cloud, monitor=monitor.address)
    cloud.is_paused = True
    with MonitorClient(monitor.address) as client:
        client.cancel_run(first.name)
    assert list(run(cloud, monitor=monitor.address).cancelled) == list(first.outstanding) == cloud.cancels


def test_a_failed_job_costs_only_itself(cloud):
    cloud.on_poll = at_job(1, cloud.fail)
    result = run(cloud)
    [(name, why)] = result.skipped.items()
    assert (name, "a fault" in why) == (list(cloud.held)[1], True)
    assert_each_shot_was_bought_once_and_recorded(cloud, result)


def set_status(status, **more):
    return lambda cloud, name: vars(cloud.held[name]).update(status=status, **more)


@pytest.mark.parametrize(
    ("ending", "message", "tries"),
    [
        (DeviceCloud.fail, "3 jobs in a row failed", 3),
        (set_status("Cancelled"), "was cancelled", 1),
        (set_status("Cancelled", reason={"reason": "too long", "reason_code": 1305}), "raise --max-job-seconds", 1),
        (set_status("Completed"), "is gone", 1),
        (set_status("Completed", data="<html>"), "cannot be read.*saved as .*unread", 1),
    ],
)
def test_jobs_that_give_nothing_end_the_call_and_keep_the_record(cloud, ending, message, tries):
    cloud.on_poll = lambda name: int(name[3:]) and ending(cloud, name)
    with pytest.raises(MonitorError, match=message) as caught:
        run(cloud)
    so_far = caught.value.run_result
    assert (len(cloud.held), len(so_far.skipped), so_far.status.shots) == (1 + tries, tries, JOB_SHOTS)
    cloud.on_poll = lambda name: None
    result = run(cloud)
    assert result.status.shots == BUDGET
    assert columns(result.record[: len(so_far.record)]) == columns(so_far.record)


def test_a_short_break_in_the_network_is_ridden_out_and_a_long_one_loses_nothing(cloud):
    cloud.on_submit = lambda name: cloud.faults.extend(
        [[ConnectionError(), RequestsApiError("busy", 503), None, ConnectionError()], [ConnectionError()] * 5, []][
            min(int(name[3:]), 2)
        ]
    )
    with pytest.raises(UnavailableError) as caught:
        run(cloud)
    assert list(caught.value.run_result.outstanding) == [list(cloud.held)[1]]
    assert_each_shot_was_bought_once_and_recorded(cloud, run(cloud))


def test_a_job_whose_answer_was_lost_is_found_and_not_submitted_again(cloud):
    cloud.on_submit = at_job(1, raising(RequestsApiError("timed out")))
    assert_each_shot_was_bought_once_and_recorded(cloud, run(cloud))


def test_a_copy_that_a_repeated_request_made_is_cancelled(cloud):
    def repeat(name):
        cloud.accept(cloud.requests[name])
        cloud.is_paused, cloud.on_cancel = True, lambda: setattr(cloud, "is_paused", False)

    cloud.on_submit = at_job(1, repeat)
    assert_each_shot_was_bought_once_and_recorded(cloud, run(cloud))
    assert len(cloud.cancels) == 1


def test_a_request_that_arrives_late_is_known_for_a_copy(cloud):
    late = []

    def delay(name):
        del cloud.held[name]
        late.append(cloud.requests[name])
        cloud.is_paused, cloud.on_cancel = True, lambda: setattr(cloud, "is_paused", False)
        raise RequestsApiError("timed out")

    cloud.on_submit, cloud.before_submit = at_job(1, delay), lambda: late and cloud.accept(late.pop())
    assert_each_shot_was_bought_once_and_recorded(cloud, run(cloud))
    assert len(cloud.cancels) == 1


def test_a_run_with_only_a_queued_job_outlasts_an_outage_at_its_resuming(cloud):
    interrupt_at(cloud, 0)
    run(cloud)
    cloud.is_paused, cloud.faults = False, [ConnectionError()] * 4
    with pytest.raises(UnavailableError):
        run(cloud)
    assert_each_shot_was_bought_once_and_recorded(cloud, run(cloud))


def test_another_vendors_device_keeps_its_record_and_names_the_job_that_cannot_be_fetched():
    class Device(GenericBackendV2):
        endings = [None, JobError("a fault"), None, KeyboardInterrupt()]  # noqa: RUF012

        def run(self, *circuits, **options):
            if self.endings and (ending := self.endings.pop(0)):
                raise ending
            return AerSimulator().run(*circuits, **options)

    other = SimpleNamespace(device=Device(2))
    other.device.name = "other"
    first = run(other)
    assert (first.status.shots, len(first.skipped), len(first.outstanding)) == (2 * JOB_SHOTS, 1, 1)
    second = run(other)
    assert (second.name, second.status.shots, second.skipped.keys()) == (first.name, BUDGET, first.outstanding.keys())


def test_a_refused_job_is_not_tried_again(cloud):
    tries = []
    cloud.before_submit = lambda: (tries.append(1), raising(RequestsApiError("too many tags", 400))())
    with pytest.raises(MonitorError, match=r"refused, and nothing ran.*too many tags"):
        run(cloud)
    assert len(tries) == 1


def test_a_calibration_is_bought_once(cloud):
    interrupt_at(cloud, 0)
    assert len(run_sampler(bath(cloud, misread="calibrate"), **SETTINGS).outstanding) == 1
    cloud.is_paused = False
    assert run_sampler(bath(cloud, misread="calibrate"), **SETTINGS).status.shots == BUDGET
    assert sum(map(cloud.shots, list(cloud.held)[1:])) == BUDGET


def test_nothing_is_submitted_where_it_cannot_be_noted(cloud, monitor):
    jobs_folder().touch()
    for place in ({}, {"monitor": monitor.address}):
        with pytest.raises(MonitorError, match="set GIBBS_MONITOR_JOBS"):
            run(cloud, **place)
    assert not cloud.held


@pytest.mark.parametrize(("text", "message"), [('{"version": 2}', "has version 2"), ("{", "is damaged")])
def test_a_note_that_cannot_be_read_stops_the_run_before_it_spends(cloud, text, message):
    interrupted(cloud)
    next(jobs_folder().rglob("*.json")).write_text(text)
    with pytest.raises(InvalidInputError, match=message):
        run(cloud)
    assert len(cloud.held) == 2


def test_runtimes_options_reach_the_service_from_the_flags(cloud, monkeypatch):
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    app = new_app("")
    app.command()(sampler_command(Bath))
    flags = "bath --qubits 2 --ancillas 1 --slices 1 --backend ibm_standin --depth 1 --max-depth 1 --max-shots 4 --json"
    options = " --decoupling XY4 --rep-delay 3e-4 --job-tags lab,ring --max-job-seconds 90"
    report = json.loads(CliRunner().invoke(app, (flags + options).split(), catch_exceptions=False).stdout)
    [(name, request)] = cloud.requests.items()
    assert (report["shots"], report["outstanding"]) == (4, {})
    assert (request["job_tags"][:2], request["max_execution_time"]) == (["lab", "ring"], 90)
    assert request["params"]["options"]["rep_delay"] == 3e-4
    assert "delay" in cloud.program(name).items[0].circuit.count_ops()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decoupling": "XY8"}, "must be XX"),
        ({"rep_delay": np.nan}, "time in seconds"),
        ({"rep_delay": 250}, "ibm_standin takes 0 to 0.0005 s"),
        ({"job_tags": "a,,b"}, "not empty"),
        ({"max_job_seconds": 0}, "max_job_seconds"),
    ],
)
def test_a_bad_option_is_refused_before_anything_is_spent(cloud, options, message):
    with pytest.raises(InvalidInputError, match=message):
        run_sampler(bath(cloud, misread="calibrate", **options), **SETTINGS)
    assert not cloud.held


def test_no_other_backend_ignores_an_option_and_no_run_mixes_two_noises(cloud):
    with pytest.raises(InvalidInputError, match="--rep-delay is an option of IBM Runtime"):
        Bath({"Z": 1}, beta=1, backend="aer", rep_delay=0)
    interrupted(cloud, name="ring")
    with pytest.raises(InvalidInputError, match="with XX decoupling"):
        run_sampler(bath(cloud, decoupling="XX"), name="ring", **SETTINGS)
    assert_each_shot_was_bought_once_and_recorded(cloud, run(cloud, name="ring"))


def test_a_run_whose_deepest_job_could_not_be_read_spends_nothing(cloud):
    sampler = bath(cloud, misread="calibrate")
    sampler.shots_per_schedule = 2_400_000
    with pytest.raises(InvalidInputError, match=r"256 steps could pass the limit on the bits of a result"):
        run_sampler(sampler, **SETTINGS | {"max_depth": 300})
    assert not cloud.held


def test_a_fake_device_rehearses_the_options():
    options = {"decoupling": "XX", "rep_delay": 1e-4, "job_tags": ["lab"], "max_job_seconds": 60}
    sampler = Bath({"Z": 1}, beta=1, ancillas=1, slices=1, backend=manila(), shots_per_schedule=5, **options)
    assert sampler.shots()(5, 1, np.random.default_rng(0)).shots.sum() == 5
