"""The Node example, which has only the .proto."""

import json
import math
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from monitor_service.errors import UnavailableError
from monitor_service.wire.transport import error_to_wire
from testbed.processes import needs
from testbed.streams import CONFIG, offline, stored
from tests.deploy.programs import ROOT

EXAMPLE = ROOT / "examples/node"


@pytest.fixture
def sampler():
    node = needs("node")
    if not (EXAMPLE / "node_modules/@grpc/grpc-js").exists():
        pytest.skip("the Node example's packages are not installed: run 'npm install' in examples/node")
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    options = {"capture_output": True, "text": True, "timeout": 120, "env": environment}
    return lambda *arguments, script="sampler.js": subprocess.run(
        [node, "--random-seed=1", EXAMPLE / script, *arguments], **options
    )


class LossyRelay(grpc.GenericRpcHandler):
    """Passes each call on, and fails two of the pushes after the monitor has committed them."""

    def __init__(self, channel):
        self.channel = channel
        self.pushes = []

    def service(self, details):
        def relay(request, context):
            answer = self.channel.unary_unary(details.method)(request)
            if details.method.endswith("PushEvents"):
                self.pushes.append(request)
                if len(self.pushes) == 1:
                    context.abort(grpc.StatusCode.UNAVAILABLE, "the answer was lost")
                if len(self.pushes) == 3:
                    code, message, metadata = error_to_wire(UnavailableError("the store is away"))
                    context.set_trailing_metadata(metadata)
                    context.abort(code, message)
            return answer

        return grpc.unary_unary_rpc_method_handler(relay)


def test_it_drives_a_run_to_its_stop_and_resends_what_was_not_answered(sampler, monitor, client):
    with grpc.insecure_channel(monitor.address, [("grpc.enable_http_proxy", 0)]) as channel:
        relay = LossyRelay(channel)
        server = grpc.server(ThreadPoolExecutor(1), [relay])
        port = server.add_insecure_port("127.0.0.1:0")
        server.start()
        try:
            done = sampler(f"127.0.0.1:{port}", "β run")
        finally:
            server.stop(None).wait()
    assert done.returncode == 0, done.stderr
    assert relay.pushes[0] == relay.pushes[1] != relay.pushes[2] == relay.pushes[3]
    record, info = stored(client, "β run"), client.get_run("β run")
    assert json.loads(done.stdout) == {"reason": "converged", "events": len(record)}
    assert len(record) == 500 * (len(relay.pushes) - 2)
    assert info.status == offline(CONFIG.replace(tolerance=0.05), record).status


def test_it_ends_on_a_refusal_that_no_retry_can_mend(sampler, monitor, client):
    client.open_run("taken", CONFIG).close()
    done = sampler(monitor.address, "taken")
    assert done.returncode == 1
    assert "ALREADY_EXISTS" in done.stderr
    assert "tolerance" in done.stderr


def test_it_sends_starts_and_energies_and_reads_the_temperature(sampler, monitor, client):
    done = sampler(monitor.address, "spin", script="starts.js")
    assert done.returncode == 0, done.stderr
    answer, record = json.loads(done.stdout), stored(client, "spin")
    assert (answer["beta"], answer["energy"]) == pytest.approx((1, -math.tanh(1)), abs=0.05)
    assert (set(record.start), set(record.energy)) == ({"hot", "cold"}, {-1, 1})


def test_the_docs_quote_the_example_as_it_is():
    quoted = (ROOT / "docs/reference/grpc.md").read_text().partition("```js\n")[2].partition("```")[0]
    assert quoted == (EXAMPLE / "sampler.js").read_text()
