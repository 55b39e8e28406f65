"""A run in each state that a view must cope with: its configuration, its record, and how its verdict starts."""

import numpy as np

from monitor_service import EventBatch, RunConfig
from testbed.streams import CONFIG, ENSEMBLE, full_record, shots

STATES = {
    "empty": (CONFIG, EventBatch(), "Collecting: the record is too short"),
    "short": (CONFIG, full_record(30), "Collecting: the record is too short"),
    "collecting": (CONFIG, full_record(5000), "Collecting: the record has not met"),
    "converged": (CONFIG.replace(tolerance=0.1), full_record(5000), "Converged: the record is balanced"),
    "constant": (CONFIG, EventBatch(np.full(1000, 0.25)), "Degenerate"),
    "three-valued": (CONFIG, EventBatch(np.random.default_rng(0).integers(-1, 2, 2000) - 0.5), "Collecting"),
    "box": (CONFIG.replace(rule="box", box_tolerances=(0.1, 0.4)), full_record(5000), "Converged"),
    "volume": (CONFIG.replace(rule="volume", tolerance=0.1), full_record(5000), "Converged: the estimate is precise"),
    "time-uniform": (CONFIG.replace(time_uniform=True), full_record(20_000), "Collecting"),
    "off-target": (CONFIG, full_record(20_000, mean=0.5), "Off target"),
    "budget": (CONFIG.replace(max_events=1000), full_record(2000), "Budget exhausted"),
    "huge": (RunConfig(center=0), EventBatch(full_record(1000).omega * 1e38), "Collecting"),
    "tiny": (RunConfig(center=0), EventBatch(full_record(1000).omega * 1e-45), "Collecting"),
    "few-shots": (ENSEMBLE, shots(3), "Collecting: the record is too short"),
    "ensemble": (ENSEMBLE, shots(1500, 256, mean=lambda step: 2 * np.exp(-step / 20) - 0.5), "Converged"),
}


def send(client, name, config, record, **options):
    with client.open_run(name, config, **options) as run:
        if len(record):
            run.record_batch(record)
