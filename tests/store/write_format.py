"""Writes the files of a new store format into `formats/`: `python -m tests.store.write_format`."""

import json
from dataclasses import asdict

from monitor_service.store.sql import SCHEMA_VERSION
from tests.store.test_copies import FORMATS, contents, fill

if __name__ == "__main__":
    place = FORMATS / f"{SCHEMA_VERSION}.sqlite"
    assert not place.exists(), "a format's files must never be made again"
    fill(place)
    lines = []
    for run, columns in contents(place):
        point = run.status.checkpoint
        facts = {"name": run.name, "id": run.id, "tags": dict(run.tags), "config": run.config.model_dump()}
        verdict = {"decision": run.status.decision, "reason": run.status.reason, "checkpoint": point and asdict(point)}
        lines.append(json.dumps(facts | verdict | {"columns": columns}, separators=(",", ":")))
    place.with_suffix(".json").write_text("[\n" + ",\n".join(lines) + "\n]\n")
    place.with_suffix(".sqlite.lock").unlink()
