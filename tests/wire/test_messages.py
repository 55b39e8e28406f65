from dataclasses import fields

import pytest

from monitor_service import Checkpoint, EventBatch, Forecast, Histogram, RunConfig, Rung, RunInfo, RunWarning, Status
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.wire.messages import (
    batch_from_wire,
    batch_to_wire,
    config_from_wire,
    config_to_wire,
    status_from_bytes,
    status_to_bytes,
)
from testbed.streams import CONFIG, columns, full_record, offline


@pytest.mark.parametrize("kind", [RunConfig, Checkpoint, RunInfo, RunWarning, Status, Forecast, Histogram, Rung])
def test_every_field_is_on_the_wire_under_its_own_name(kind):
    names = set(RunConfig.model_fields) if kind is RunConfig else {field.name for field in fields(kind)}
    assert names == set(getattr(pb, kind.__name__).DESCRIPTOR.fields_by_name)


@pytest.mark.parametrize("count", [1, 16, 5000])
def test_packed_columns_are_what_protobuf_itself_reads_and_writes(count):
    batch = full_record(count)
    omega, label, step = columns(batch)
    message = pb.EventBatch(omega=omega, label=label, step=step)
    assert batch_to_wire(batch) == {"events": message}
    assert columns(batch_from_wire(pb.PushEventsRequest(events=message))) == [omega, label, step]


def test_unpacked_columns_and_fields_of_a_later_release_are_read():
    unpacked_one, unknown_field = b"\x09" + bytes(6) + b"\xf0\x3f", b"\xf8\x07\x01"
    batch = batch_from_wire(
        pb.PushEventsRequest(events=pb.EventBatch.FromString(unpacked_one + unknown_field + unpacked_one))
    )
    assert columns(batch) == [[1.0, 1.0], None, None]


def test_zero_and_false_are_not_taken_for_unset():
    config = RunConfig(
        beta=0, sigma_e=0, discard_fraction=0, check_growth=0, guards=False, rule="box", box_tolerances=(1, 2)
    ).replace(calibrated_covariance=((1, 3), (3, 15)), labels=("X0",))
    assert config_from_wire(config_to_wire(config)) == config
    assert config_from_wire(pb.RunConfig(beta=1, sigma_e=1)) == CONFIG


@pytest.mark.parametrize("batch", [EventBatch(), full_record(1000), EventBatch([1.0] * 1000)])
def test_a_status_survives_the_wire(batch):
    status = offline(CONFIG, batch).status
    assert status_from_bytes(status_to_bytes(status)) == status
