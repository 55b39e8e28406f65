"""Lists what programs can depend on: public names with their parameters, flags, routes and metric names.

At a release, record it with `make released-contract`, which runs `python -m tests.release.surface`.
"""

import ast
import dataclasses
import enum
import importlib
import inspect
import json
import pkgutil
import re
import urllib.request
from pathlib import Path

import typer
from pydantic import BaseModel

import monitor_service
import sampler_adapters
from monitor_service.cli.app import app as monitor_app
from monitor_service.server.run_metrics import _FAMILIES
from sampler_adapters.cli.app import app as sample_app

ROOT = Path(__file__).parents[2]
RELEASED = Path(__file__).with_name("surface.json")
ROUTES = ("/", "/page.js", "/charts.js", "/page.css", "/icon.svg", "/healthz", "/metrics", "/api/runs", "/api/run")
_REQUIRED = "required"
# Programs get these from a function, and never construct them.
_HANDLES = ("Run", "AsyncRun", "Chain")


def public_names():
    """Each `module.name` that an `__all__` lists, or that the manual imports or mentions."""
    names = set()
    for package in (monitor_service, sampler_adapters):
        modules = [found.name for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")]
        for module in (package.__name__, *modules):
            names |= {f"{module}.{name}" for name in getattr(importlib.import_module(module), "__all__", ())}
    for page in (ROOT / "README.md", *ROOT.glob("docs/**/*.md")):
        text = page.read_text()
        # That page names the packages, and promises none of them.
        if page.name != "architecture.md":
            names |= set(re.findall(r"`((?:monitor_service|sampler_adapters)(?:\.\w+)+)[`(]", text))
        for code in re.findall(r"(?s)```python\n(.*?)```", text):
            for node in ast.walk(ast.parse(code)):
                if isinstance(node, ast.ImportFrom) and node.module.startswith(("monitor_service", "sampler_adapters")):
                    names |= {f"{node.module}.{alias.name}" for alias in node.names}
    # The gRPC service has a name of the same form.
    names |= json.loads(RELEASED.read_text())["names"].keys()
    return sorted(names - {"monitor_service.v1.MonitorService"})


def describe(name):
    """The parameters of a function, or those of a class and its members. A name that is gone raises."""
    thing = pkgutil.resolve_name(name)
    if not inspect.isclass(thing):
        return {"call": _parameters(thing)} if inspect.isfunction(inspect.unwrap(thing)) else {}
    if issubclass(thing, enum.Enum):
        return {member.name: member.value for member in thing}
    described = {} if thing.__name__ in _HANDLES else {"call": _parameters(thing)}
    ours = [base for base in thing.__mro__ if base.__module__.startswith(("monitor_service", "sampler_adapters"))]
    for member in sorted({member for base in ours for member in vars(base) if not member.startswith(("_", "model_"))}):
        value = getattr(thing, member, None)
        described[member] = _parameters(value) if inspect.isroutine(value) and callable(value) else None
    if dataclasses.is_dataclass(thing):
        described |= dict.fromkeys(field.name for field in dataclasses.fields(thing))
    return described


def _parameters(function):
    """For each: its name, whether it can be given by position, and its default where that is a plain value."""
    if inspect.isclass(function) and issubclass(function, BaseModel):
        fields = function.model_fields.items()
        return [[name, False, _REQUIRED if field.is_required() else _plain(field.default)] for name, field in fields]
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [
        [each.name, each.kind != each.KEYWORD_ONLY, _REQUIRED if each.default is each.empty else _plain(each.default)]
        for each in parameters
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]


def _plain(default):
    return repr(default) if isinstance(default, int | float | str | None) else "optional"


def flags():
    """The flags, arguments and environment variables of each command."""
    found = {}
    for program, app in (("gibbs-monitor", monitor_app), ("gibbs-sample", sample_app)):
        for name, command in typer.main.get_command(app).commands.items():
            words = set()
            for parameter in command.params:
                words |= {*parameter.opts, *parameter.secondary_opts, *filter(None, [parameter.envvar])}
            found[f"{program} {name}"] = sorted(words)
    return found


def served():
    """The routes that answer, with the keys of their documents, and each metric family with its labels."""
    config = monitor_service.RunConfig(center=0)
    with monitor_service.EmbeddedMonitor(http="127.0.0.1:0") as monitor:
        with monitor_service.MonitorClient(monitor.address) as client:
            client.open_run("run", config).close()
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        bodies = {route: opener.open(f"http://{monitor.http_address}{route}?name=run").read() for route in ROUTES}
    routes = {route: sorted(json.loads(body)) if route.startswith("/api") else [] for route, body in bodies.items()}
    families = set(re.findall(r"^# TYPE (gibbs_monitor_\w+ \w+)", bodies["/metrics"].decode(), re.M))
    labels = {f"gibbs_monitor_{name}": list(family[1]) for name, family in _FAMILIES.items()}
    return {"routes": routes, "metrics": {family: labels.get(family.split()[0], []) for family in sorted(families)}}


if __name__ == "__main__":
    sections = {"names": {name: describe(name) for name in public_names()}, "flags": flags(), **served()}
    # A line for each entry, so that a release's changes can be read in a diff.
    parts = []
    for section, entries in sections.items():
        lines = ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        parts.append(f' "{section}": {{\n{lines}\n }}')
    RELEASED.write_text("{\n" + ",\n".join(parts) + "\n}\n")
