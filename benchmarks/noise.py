"""One ensemble of the one-ancilla circuit on a fake IBM device, with its noise and without. No device is contacted."""

import time

from benchmarks.timing import print_machine
from monitor_service import EmbeddedMonitor, MonitorClient, RunConfig
from sampler_adapters.driver import drive, follow_advice
from sampler_adapters.one_ancilla import OneAncilla
from sampler_adapters.physics import ising
from sampler_adapters.qiskit.backends import backend_shots, find_backend
from sampler_adapters.qiskit.one_ancilla import OneAncillaCircuit

RULE = {"kind": "ensemble", "tolerance": 0.2, "base_depth": 8, "max_depth": 32, "max_steps": 24_000}


def measure(client, circuit, name):
    started = time.process_time()
    sample = backend_shots(circuit, find_backend(name), on_cost=lambda cost: print(f"{name}: {cost}"))
    with client.open_run(name, RunConfig(**circuit.settings, **RULE)) as run:
        status = drive(follow_advice(sample, run, seed=0, least_shots=250, most_steps=2000), run)
    print(f"  {status.reason} after {status.shots:,} shots and {time.process_time() - started:.0f} CPU-seconds")
    print(f"  {status.events / status.steps:.3f} flips a round; sufficient depth {status.sufficient_depth}")
    for rung in status.rungs:
        if rung.distance is not None:
            radii = f"radii {rung.inner_radius:.3f} to {rung.outer_radius:.3f}"
            print(f"  depth {rung.depth}: {rung.events:,} events, distance {rung.distance:.3f}, {radii}")
    for warning in status.warnings:
        print(f"  {warning.code}: {warning.message}")


def main():
    print_machine()
    circuit = OneAncillaCircuit(ising(1), OneAncilla(beta=1, envelope_width=1, strength=0.6, cutoff=3))
    print(circuit.floor())
    with EmbeddedMonitor() as monitor, MonitorClient(monitor.address) as client:
        for name in ("aer", "fake_manila"):
            measure(client, circuit, name)


if __name__ == "__main__":
    main()
