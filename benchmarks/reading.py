"""Reading ten million rows, beside `numpy.loadtxt` on the same file. Each is a process of its own, start included."""

import resource
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.timing import batches, print_machine
from monitor_service.records.writer import write_record
from testbed.processes import command

ROWS = 10_000_000
LOADTXT = "import sys, numpy; numpy.loadtxt(sys.argv[1], delimiter=',', skiprows=1)"


def seconds(arguments):
    began = time.perf_counter()
    assert subprocess.run(arguments, capture_output=True).returncode in (0, 3)
    return time.perf_counter() - began


def main():
    print_machine()
    with TemporaryDirectory() as folder:
        path = Path(folder) / "record.csv"
        with path.open("w") as file:
            write_record(file, batches(ROWS, 100_000), with_steps_done=False)
        check = command("gibbs-monitor", "check", path, "--beta", 1, "--sigma-e", 1)
        times = {"check": seconds(check)}
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
        times["check, with a tolerance that is never met"] = seconds([*check, "--tolerance", "1e-9"])
        baseline = seconds([sys.executable, "-c", LOADTXT, path])
    print(f"numpy.loadtxt: {baseline:.1f} s")
    for name, taken in times.items():
        print(f"{name}: {taken:.1f} s, {taken / baseline:.2f} times as long")
    print(f"the peak memory of check: {peak:.0f} MiB")


if __name__ == "__main__":
    main()
