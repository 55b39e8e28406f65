"""Headless Chromium, through the few WebDriver calls that the tests need."""

import base64
import json
import os
import subprocess
from contextlib import contextmanager, suppress
from urllib.request import Request

from testbed.calls import fetch
from testbed.processes import free_port, needs, wait_for

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    # Chromium does not start as root with its sandbox.
    *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
]


def _call(url, body=None, method=None):
    data = None if body is None else json.dumps(body).encode()
    with fetch(Request(url, data, {"Content-Type": "application/json"}, method=method), timeout=120) as response:
        return json.load(response)["value"]


class Browser:
    def __init__(self, session):
        self.session = session

    def open(self, url):
        _call(f"{self.session}/url", {"url": url})

    def evaluate(self, expression):
        return _call(f"{self.session}/execute/sync", {"script": f"return {expression}", "args": []})

    def texts(self, selector):
        return self.evaluate(f"[...document.querySelectorAll({json.dumps(selector)})].map(node => node.textContent)")

    def wait_for(self, selector, text=""):
        wait_for(lambda: any(text in found for found in self.texts(selector)))

    def errors(self):
        """Those on the console since the last call: exceptions, bad SVG and breaches of the content policy."""
        return [line["message"] for line in _call(f"{self.session}/se/log", {"type": "browser"})]

    def emulate(self, width, height, scheme="light"):
        screen = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 600}
        self._devtools("Emulation.setDeviceMetricsOverride", screen)
        self._devtools("Emulation.setEmulatedMedia", {"features": [{"name": "prefers-color-scheme", "value": scheme}]})

    def screenshot(self):
        return base64.b64decode(_call(f"{self.session}/screenshot"))

    def _devtools(self, command, parameters):
        _call(f"{self.session}/goog/cdp/execute", {"cmd": command, "params": parameters})


@contextmanager
def chromium():
    options = {"binary": needs("chromium"), "args": FLAGS}
    port = free_port()
    root = f"http://127.0.0.1:{port}"

    def ready():
        with suppress(OSError):
            return _call(f"{root}/status")["ready"]

    with subprocess.Popen([needs("chromedriver"), f"--port={port}", "--silent"]) as driver:
        try:
            wait_for(ready)
            wanted = {"goog:chromeOptions": options, "goog:loggingPrefs": {"browser": "SEVERE"}}
            session = _call(f"{root}/session", {"capabilities": {"alwaysMatch": wanted}})["sessionId"]
            try:
                yield Browser(f"{root}/session/{session}")
            finally:
                _call(f"{root}/session/{session}", method="DELETE")
        finally:
            driver.terminate()
