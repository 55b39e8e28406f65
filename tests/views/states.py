"""A run in each state that a view must cope with: its configuration, its record, and how its verdict starts."""

import numpy as np

from monitor_service import EventBatch, GroupBatch, RunConfig
from testbed.held import flowing_shots
from testbed.streams import CONFIG, ENSEMBLE, full_record, shots


def relaxing_shots():
    """A configuration and its record, in which the starts' energies meet in 4 steps, and their m in 40."""
    rng, parts = np.random.default_rng(0), []
    for _ in range(4):
        for start, sign in (("hot", 1), ("cold", -1)):
            energies = sign * np.exp(-np.arange(33) / 4)
            by_step = rng.normal(energies[1:], 0.1, (50, 32))
            m = rng.normal(sign * np.exp(-32 / 40), 0.1, 50)
            made = flowing_shots(50, np.diff(energies), 0.05, rng)
            parts.append(made.replace(start=start, energy_by_step=by_step, observables={"m": m}))
    return RunConfig(goal="steady", starts={"hot": 1, "cold": -1}), GroupBatch.join(parts)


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
