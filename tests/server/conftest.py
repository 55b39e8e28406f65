import grpc
import pytest

from monitor_service.v1.monitor_pb2_grpc import MonitorServiceStub


@pytest.fixture
def channel(monitor):
    with grpc.insecure_channel(monitor.address, [("grpc.enable_http_proxy", 0)]) as opened:
        yield opened


@pytest.fixture
def stub(channel):
    return MonitorServiceStub(channel)
