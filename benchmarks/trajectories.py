"""Jumps a second on one core, beside QuTiP's `mcsolve` on the same model.

Prints the rows of docs/evidence/benchmarks.md.
"""

import time

import numpy as np
import qutip
from threadpoolctl import threadpool_limits

from benchmarks.timing import print_machine
from sampler_adapters.physics import Lindbladian, ising
from sampler_adapters.simulator import simulate_chain
from sampler_adapters.simulator.kernel import Kernel, haar_states

DELTA = 0.01
WIDE = 100
ROUNDS = 9
METHODS = ("adams", "tsit5", "vern7", "diag")
# Far looser than QuTiP's defaults, since the moments need only be within 1%.
LOOSE = {"norm_tol": 1e-3, "norm_t_tol": 1e-3, "norm_steps": 50, "progress_bar": False}
LOOSE_ODE = {"atol": 1e-4, "rtol": 1e-3, "nsteps": 10**6}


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


def solvers(lindbladian, u, spacing):
    """One for each storage and integrator, with a collapse operator for each label and frequency."""
    bohr = np.subtract.outer(lindbladian.energies, lindbladian.energies)
    jumps = lindbladian.couplings[:, None] * np.sqrt(spacing) * amplitudes(lindbladian, u, bohr)
    for storage in ("dense", "csr"):
        hamiltonian, *collapses = (
            qutip.Qobj(np.where(np.abs(matrix) > 1e-12, matrix, 0)).to(storage)
            for matrix in (lindbladian.coherent_term, *jumps.reshape(-1, *bohr.shape))
        )
        for method in METHODS:
            options = LOOSE | {"method": method} | ({} if method == "diag" else LOOSE_ODE)
            yield f"{method}, {storage}", qutip.MCSolver(hamiltonian, collapses, options=options)


def rate(jumps, seconds):
    """Calls `jumps`, which says how many it made, for this much process time."""
    count, start = 0, time.process_time()
    while (spent := time.process_time() - start) < seconds:
        count += jumps()
    return count / spent


def row(qubits):
    lindbladian, rng = Lindbladian(ising(qubits), beta=1), np.random.default_rng(0)
    states = haar_states(lindbladian, WIDE, rng)
    u, spacing = coarsest_grid(lindbladian)
    # Long enough that starting a trajectory is no part of QuTiP's time.
    start, duration = qutip.Qobj(states[0]), {3: 1000, 5: 500, 7: 100}[qubits]

    def mcsolve(solver):
        return lambda: len(solver.run(start, [0, duration], ntraj=1, seeds=int(rng.integers(2**32))).col_times[0])

    trials = [(rate(mcsolve(solver), 0.3), name, solver) for name, solver in solvers(lindbladian, u, spacing)]
    _, settings, solver = max(trials, key=lambda trial: trial[0])
    chain, kernel = simulate_chain(lindbladian, delta=DELTA, seed=0), Kernel(lindbladian, delta=DELTA)
    next(chain)
    sources = (mcsolve(solver), lambda: len(next(chain)), lambda: len(kernel.advance(states, 10_000, rng).omega))
    # In turns, so that a busy moment on the machine does not fall on one side.
    theirs, one, wide = np.median([[rate(source, 0.5) for source in sources] for _ in range(ROUNDS)], axis=0)
    figures = " | ".join(f"{float(f'{ours:.3g}'):,.0f} | {ours / theirs:.0f}" for ours in (one, wide))
    return f"| {qubits} | {len(u)}, {spacing:.2f} apart | {settings} | {float(f'{theirs:.3g}'):,.0f} | {figures} |"


def main():
    print_machine("numba", "qutip")
    print(f"| Qubits | QuTiP's frequencies | Its settings | `mcsolve` | One chain | Ratio | {WIDE} at once | Ratio |")
    print("|---" * 8 + "|")
    with threadpool_limits(1):
        for qubits in (3, 5, 7):
            print(row(qubits), flush=True)


if __name__ == "__main__":
    main()
