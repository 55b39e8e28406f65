"""The wire contract as a foreign client sees it: generated stubs and plain lists."""

from urllib.request import ProxyHandler, build_opener

import grpc
import pytest
from prometheus_client.parser import text_string_to_metric_families

from monitor_service.v1 import monitor_pb2 as pb
from testbed.streams import columns

fetch = build_opener(ProxyHandler({})).open


def open_run(stub, name="run", **settings):
    return stub.OpenRun(pb.OpenRunRequest(name=name, config=pb.RunConfig(beta=1, sigma_e=1, **settings))).run


def push_request(record, start, end, name="run"):
    omega, label, step = columns(record[start:end])
    return pb.PushEventsRequest(name=name, first_index=start, events=pb.EventBatch(omega=omega, label=label, step=step))


def refused(call, request):
    """The status code's name, the message and the refusal."""
    with pytest.raises(grpc.RpcError) as failure:
        call(request)
    refusal = pb.Refusal.FromString(dict(failure.value.trailing_metadata())["gibbs-refusal-bin"])
    return failure.value.code().name, failure.value.details(), refusal


def scrape(http_address):
    """Each sample's value, by its name without the prefix and its label values in the order of their names."""
    with fetch(f"http://{http_address}/metrics") as response:
        families = list(text_string_to_metric_families(response.read().decode()))
    return {
        (
            sample.name.removeprefix("gibbs_monitor_"),
            *(value for _, value in sorted(sample.labels.items())),
        ): sample.value
        for family in families
        for sample in family.samples
    }
