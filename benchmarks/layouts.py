"""The errors of a round on every fake Heron, beside the latest release. Prints tables of docs/evidence/benchmarks.md.

Each version compiles its circuits in a process of its own. One count then scores both, from the device's raw
calibration, with none of the product's code.
"""

import json
import statistics
from pathlib import Path
from tempfile import TemporaryDirectory

from qiskit import qpy

from benchmarks.pool import print_row
from sampler_adapters.qiskit.backends import find_backend
from testbed.errors import count_errors
from tests.release.code import LATEST, ROOT, Release, unpack_release

HERONS = ("aachen", "boston", "fez", "kingston", "marrakesh", "pittsburgh", "torino")
#: The lattice, the spins and the ancillas. No ancillas stand for the one-ancilla sampler.
JOBS = {
    "Chain 8 + 3": ("chain", 8, 3),
    "Ring 12 + 4": ("ring", 12, 4),
    "Square 9 + 3": ("square", 9, 3),
    "Chain 40 + 20": ("chain", 40, 20),
    "Ring 60 + 20": ("ring", 60, 20),
    "Chain 79 + 60": ("chain", 79, 60),
    "One ancilla, chain 3": ("chain", 3, 0),
}
# It may use only what the release has.
WORK = """
import json, logging
from qiskit import qpy
from sampler_adapters import Bath, OneAncillaSampler
from sampler_adapters.physics import mixed_field_ising
from sampler_adapters.qiskit.backends import find_backend
from sampler_adapters.qiskit.compiled import Compiled

logging.disable()
circuits = []
for name in json.loads(sys.argv[2]):
    backend = find_backend(f"fake_{name}")
    for lattice, spins, ancillas in json.loads(sys.argv[3]):
        if spins + ancillas > backend.num_qubits:
            continue
        kind, more = (Bath, {"ancillas": ancillas}) if ancillas else (OneAncillaSampler, {})
        sampler = kind(mixed_field_ising(spins, lattice), beta=1, backend=backend, **more)
        circuit = Compiled(sampler.circuit, backend, 1).circuit
        circuit.metadata = {"system": circuit.layout.final_index_layout()[:spins]}
        circuits.append(circuit)
with open(sys.argv[1], "wb") as file:
    qpy.dump(circuits, file)
"""


def scores(version: Release, file: Path) -> dict[tuple[str, str], tuple[float, float]]:
    """For each device and job, the expected errors and the worst readout."""
    version.run(WORK, file, json.dumps(HERONS), json.dumps(list(JOBS.values())))
    with file.open("rb") as stream:
        circuits = iter(qpy.load(stream))
    found = {}
    for name in HERONS:
        backend = find_backend(f"fake_{name}")
        fitting = [job for job, (_, spins, ancillas) in JOBS.items() if spins + ancillas <= backend.num_qubits]
        for job, circuit in zip(fitting, circuits, strict=False):
            found[name, job] = count_errors(circuit, backend, circuit.metadata["system"])
    return found


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        versions = unpack_release(LATEST, Path(folder)), Release(ROOT)
        before, now = (scores(version, Path(folder, "circuits.qpy")) for version in versions)
    for column, (heading, form) in enumerate((("Expected errors", ".2f"), ("Worst readout", ".1%"))):
        print_row(heading, *JOBS)
        for name in HERONS:
            cells = (
                f"{before[key][column]:{form}} → {now[key][column]:{form}}" if key in now else "Too large"
                for key in ((name, job) for job in JOBS)
            )
            print_row(f"`fake_{name}`", *cells)
        ratios = ([now[key][column] / before[key][column] for key in now if key[1] == job] for job in JOBS)
        print_row("Median ratio", *(f"{statistics.median(each):.2f}" for each in ratios))
