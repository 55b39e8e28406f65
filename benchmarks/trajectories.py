"""Jumps a second on one core: beside QuTiP's `mcsolve`, and beside the release against width and size.

Prints the rows of docs/evidence/benchmarks.md. Arguments choose among the tables: qutip, widths and sizes.
"""

import json
import os
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import qutip
from threadpoolctl import threadpool_limits

from benchmarks.pool import print_row
from benchmarks.timing import print_machine
from sampler_adapters.physics import Lindbladian, ising, mixed_field_ising
from sampler_adapters.physics.cores import THREAD_SETTINGS
from sampler_adapters.simulator import simulate_chain
from sampler_adapters.simulator.kernel import Kernel, haar_states
from tests.release.code import LATEST, ROOT, Release, unpack_release

DELTA = 0.01
WIDE = 100
ROUNDS = 5
METHODS = ("adams", "tsit5", "vern7", "diag")
# Far looser than QuTiP's defaults, since the moments need only be within 1%.
LOOSE = {"norm_tol": 1e-3, "norm_t_tol": 1e-3, "norm_steps": 50, "progress_bar": False}
LOOSE_ODE = {"atol": 1e-4, "rtol": 1e-3, "nsteps": 10**6}
# It may use only what the release has. A case is the qubits and σ_E of a mixed-field ring; no σ_E means the paper's.
CHAINS = """
import json, resource, time
import numpy as np
from monitor_service import InvalidInputError
from sampler_adapters.physics import Lindbladian, ising, mixed_field_ising
from sampler_adapters.simulator import simulate_chain

def made(qubits, sigma_e):
    began = time.process_time()
    try:
        system = mixed_field_ising(qubits).system if sigma_e else ising(qubits)
        lindbladian = Lindbladian(system, beta=min(1, 1 / (sigma_e or 1)), sigma_e=sigma_e or 1)
        chain = simulate_chain(lindbladian, seed=0)
    except InvalidInputError:
        return None
    set_up = time.process_time() - began
    next(chain)
    return chain, {"set_up": set_up, "width": np.ptp(lindbladian.energies) / lindbladian.sigma_e, "rate": 0}

cases, seconds = [made(*case) for case in json.loads(sys.argv[1])], float(sys.argv[2])
for _ in range(5):
    for chain, figures in filter(None, cases):
        count, began = 0, time.process_time()
        while (spent := time.process_time() - began) < seconds:
            count += len(next(chain))
        figures["rate"] = max(figures["rate"], count / spent)
memory = {"memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20}
print(json.dumps([case and case[1] | memory for case in cases]))
"""


def amplitudes(lindbladian, u, frequencies):
    """√γ(ω) f̂(ω - ν), by u = ω - C and then as `frequencies`."""
    sigma_e, center = lindbladian.sigma_e, lindbladian.center
    u = u.reshape(-1, *[1] * frequencies.ndim)
    exponent = lindbladian.rate.log(u, lindbladian.beta, center) - ((u + center - frequencies) / sigma_e) ** 2 / 2
    return np.sqrt(np.exp(exponent) / (sigma_e * np.sqrt(2 * np.pi)))


def coarsest_grid(lindbladian):
    """The fewest evenly spaced values of ω - C, at any spacing, that keep the equilibrium rate and Λ* within 1%.

    The grid is symmetric about C, which makes the odd moments exact.
    """
    (second, fourth), (_, sixth) = lindbladian.marginal_covariance
    exact = np.array([lindbladian.transition_rate, second, fourth, sixth])
    fine = np.linspace(-12, 12, 4801)
    density = lindbladian.transition_rate * lindbladian.equilibrium_density(lindbladian.center + fine)

    def error(points, spacing):
        u = spacing * (np.arange(points) - (points - 1) / 2)
        masses = spacing * np.interp(u, fine, density)
        moments = [masses.sum(), *(masses @ u**power / masses.sum() for power in (2, 4, 6))]
        return np.abs(moments / exact - 1).max(), spacing, u

    for points in range(2, 200):
        least, spacing, u = min(error(points, spacing) for spacing in np.arange(0.1, 2.5, 0.005))
        if least <= 0.01:
            return u, spacing
    raise SystemExit("no grid keeps the moments within 1%")


def solvers(lindbladian, u, spacing, methods):
    """One for each storage and integrator, with a collapse operator for each label and frequency."""
    bohr = np.subtract.outer(lindbladian.energies, lindbladian.energies)
    jumps = lindbladian.couplings[:, None] * np.sqrt(spacing) * amplitudes(lindbladian, u, bohr)
    for storage in ("dense", "csr"):
        hamiltonian, *collapses = (
            qutip.Qobj(np.where(np.abs(matrix) > 1e-12, matrix, 0)).to(storage)
            for matrix in (lindbladian.coherent_term, *jumps.reshape(-1, *bohr.shape))
        )
        for method in methods:
            options = LOOSE | {"method": method} | ({} if method == "diag" else LOOSE_ODE)
            yield f"{method}, {storage}", qutip.MCSolver(hamiltonian, collapses, options=options)


def rate(jumps, seconds):
    """Calls `jumps`, which says how many it made, for this much process time."""
    count, start = 0, time.process_time()
    while (spent := time.process_time() - start) < seconds:
        count += jumps()
    return count / spent


def row(name, lindbladian, duration, methods=METHODS):
    """`duration` is long enough that starting a trajectory is no part of QuTiP's time."""
    rng = np.random.default_rng(0)
    states = haar_states(lindbladian, WIDE, rng)
    u, spacing = coarsest_grid(lindbladian)
    start = qutip.Qobj(states[0])

    def mcsolve(solver):
        return lambda: len(solver.run(start, [0, duration], ntraj=1, seeds=int(rng.integers(2**32))).col_times[0])

    trials = ((rate(mcsolve(solver), 0.3), kind, solver) for kind, solver in solvers(lindbladian, u, spacing, methods))
    _, settings, solver = max(trials, key=lambda trial: trial[0])
    chain, kernel = simulate_chain(lindbladian, delta=DELTA, seed=0), Kernel(lindbladian, delta=DELTA)
    next(chain)
    sources = (mcsolve(solver), lambda: len(next(chain)), lambda: len(kernel.advance(states, 10_000, rng).omega))
    # In turns, so that a busy moment on the machine does not fall on one side.
    theirs, one, wide = np.median([[rate(source, 0.3) for source in sources] for _ in range(ROUNDS)], axis=0)
    figures = " | ".join(f"{float(f'{ours:.3g}'):,.0f} | {ours / theirs:.0f}" for ours in (one, wide))
    return f"| {name} | {len(u)}, {spacing:.2f} apart | {settings} | {float(f'{theirs:.3g}'):,.0f} | {figures} |"


def beside_qutip(_):
    print_row(
        "Model", "QuTiP's frequencies", "Its settings", "`mcsolve`", "One chain", "Ratio", f"{WIDE} at once", "Ratio"
    )
    for qubits, duration in ((3, 1000), (5, 500), (7, 100)):
        print(row(f"`ising({qubits})`", Lindbladian(ising(qubits), beta=1), duration), flush=True)
    ring = Lindbladian(mixed_field_ising(7).system, beta=1, sigma_e=0.5)
    print(row("Ring of 7", ring, 100, methods=["diag"]), flush=True)


def chains(code, cases, seconds):
    """The figures of each case, or None if this code refuses it. The cases take turns in one fresh process."""
    return json.loads(code.run(CHAINS, json.dumps(cases), seconds, timeout=None))


def rounded(figures, key):
    return f"{float(f'{figures[key]:.2g}'):,g}" if figures else "refused"


def against_width(release):
    resolutions = [None, 8, 4.2, 4, 2, 1, 0.5, 0.1, 0.01]
    ours, theirs = (chains(code, [(7, each) for each in resolutions], 0.15) for code in (Release(ROOT), release))
    print_row("σ_E", "Width over σ_E", "Jumps a second", "Times slower than `ising(7)`", "The release")
    for sigma_e, *both in zip(resolutions, ours, theirs, strict=True):
        slower = [
            f"{all_cases[0]['rate'] / case['rate']:.1f}" if case else "refused"
            for case, all_cases in zip(both, (ours, theirs), strict=True)
        ]
        print_row(str(sigma_e or "`ising(7)`"), rounded(both[0], "width"), rounded(both[0], "rate"), *slower)


def against_size(release):
    print_row("Qubits", "Set-up, s", "The release", "Jumps a second", "The release", "Memory, GiB", "The release")
    for qubits in (5, 7, 8, 9, 10, 11):
        both = [chains(code, [(qubits, 0.5)], 0.3)[0] for code in (Release(ROOT), release)]
        print_row(str(qubits), *(rounded(figures, key) for key in ("set_up", "rate", "memory") for figures in both))


def main():
    print_machine("numba", "qutip")
    tables = {"qutip": beside_qutip, "widths": against_width, "sizes": against_size}
    os.environ.update(dict.fromkeys(THREAD_SETTINGS, "1"))
    with threadpool_limits(1), TemporaryDirectory() as folder:
        release = unpack_release(LATEST, Path(folder))
        for name in sys.argv[1:] or tables:
            tables[name](release)


if __name__ == "__main__":
    main()
