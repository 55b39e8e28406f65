"""Algorithm 1 and its appendix as printed: slow, from scratch at every checkpoint, sharing no code with the rule."""

import math

import numpy as np
from scipy import optimize, stats


def boundary_extremes(center, shape):
    """The least and greatest norm on an ellipse's boundary, by a search over the angle."""
    values, vectors = np.linalg.eigh(shape)
    root = vectors * np.sqrt(np.maximum(values, 0))

    def norm(angle):
        return np.linalg.norm(np.asarray(center) + np.stack([np.cos(angle), np.sin(angle)], axis=-1) @ root.T, axis=-1)

    grid = np.linspace(0, 2 * np.pi, 1441)[:-1]
    found = []
    for sign in (1, -1):
        curve = sign * norm(grid)
        dips = np.flatnonzero((curve <= np.roll(curve, 1)) & (curve <= np.roll(curve, -1)))
        searches = [
            optimize.minimize_scalar(
                lambda offset, angle=grid[dip], sign=sign: sign * norm(angle + offset),
                bounds=(-grid[1], grid[1]),
                method="bounded",
                options={"xatol": 1e-13},
            )
            for dip in dips[np.argsort(curve[dips])[:3]]
        ]
        found.append(sign * min(search.fun for search in searches))
    return found


def checkpoint(omega, config):
    n, center, alpha = len(omega), config.target_center, config.alpha
    if n <= config.burn_in:
        return None
    y = np.column_stack([omega, (omega - center) ** 3])
    length = n - config.burn_in - math.floor(config.discard_fraction * (n - config.burn_in))
    a = math.floor(math.sqrt(length))
    b = length // a
    late = y[config.burn_in + math.floor(config.scale_discard_fraction * (n - config.burn_in)) :]
    online = config.calibrated_covariance is None
    if a < config.min_batches or b < config.min_batch_size or (online and len(late) < config.min_scale_events):
        return None
    window = y[n - a * b :]
    mean = window.mean(axis=0)
    deviations = window.reshape(a, b, 2).mean(axis=1) - mean
    sigma = b / (a - 1) * deviations.T @ deviations
    scale = np.cov(late.T) if online else np.array(config.calibrated_covariance)
    critical = 2 * (a - 1) / (a - 2) * stats.f.ppf(1 - alpha, 2, a - 2)
    displacement = mean - [center, 0]
    whiten = np.linalg.inv(np.linalg.cholesky(scale))
    shape = critical / (a * b) * sigma
    inner, outer = boundary_extremes(whiten @ displacement, whiten @ shape @ whiten.T)
    half_widths = stats.t.ppf(1 - alpha / 4, a - 1) * np.sqrt(np.diag(sigma) / (a * b))
    spread = np.linalg.det(np.cov(window.T))
    volume = math.sqrt(math.pi * math.sqrt(np.linalg.det(shape))) / spread**0.25
    if config.rule == "box":
        passed = bool(np.all(np.abs(displacement) + half_widths <= config.box_tolerances))
    else:
        passed = bool((volume if config.rule == "volume" else outer) <= config.tolerance)
    return {
        "events": n,
        "batches": a,
        "batch_size": b,
        "window": a * b,
        "mean": mean,
        "long_run_covariance": sigma,
        "marginal_covariance": scale,
        "critical_value": critical,
        "half_widths": half_widths,
        "distance": np.linalg.norm(whiten @ displacement),
        "inner_radius": 0.0 if displacement @ np.linalg.solve(shape, displacement) <= 1 else inner,
        "outer_radius": outer,
        "mess": a * b * math.sqrt(spread / np.linalg.det(sigma)),
        "relative_volume": volume,
        "marginal_condition": np.linalg.cond(scale / np.sqrt(np.outer(np.diag(scale), np.diag(scale)))),
        "long_run_condition": np.linalg.cond(np.corrcoef(deviations.T)),
        "passed": passed,
    }


def rung(batch, top, config):
    """One rung of an ensemble, group by group, with Hotelling's critical value. None if it has too little."""
    groups, ends = [], np.cumsum(batch.size)
    for start, end, depth in zip(ends - batch.size, ends, batch.depth, strict=True):
        if depth >= top:
            u = batch.omega[start:end] - config.target_center
            u = u[(top / 2 < batch.step[start:end]) & (batch.step[start:end] <= top)]
            groups.append(np.column_stack([u, u**3]))
    pooled, count = np.concatenate(groups), len(groups)
    if sum(len(y) > 0 for y in groups) < config.min_batches or len(pooled) < config.min_scale_events:
        return None
    mean = pooled.mean(axis=0)
    residuals = np.array([y.sum(axis=0) - len(y) * mean for y in groups])
    covariance = count / (count - 1) * residuals.T @ residuals / len(pooled) ** 2
    shape = 2 * (count - 1) / (count - 2) * stats.f.ppf(1 - config.alpha, 2, count - 2) * covariance
    whiten = np.linalg.inv(np.linalg.cholesky(np.cov(pooled.T)))
    inner, outer = boundary_extremes(whiten @ mean, whiten @ shape @ whiten.T)
    return {
        "depth": math.ceil(top),
        "groups": count,
        "events": len(pooled),
        "distance": np.linalg.norm(whiten @ mean),
        "inner_radius": 0.0 if mean @ np.linalg.solve(shape, mean) <= 1 else inner,
        "outer_radius": outer,
    }


def run(omega, steps, config):
    """The checkpoints and the reason, going through the sampler's steps one at a time."""
    events_at = {int(step): index + 1 for index, step in enumerate(steps)}
    found, n, checked = [], 0, 0
    for step in range(1, int(steps[-1]) + 1):
        n = events_at.get(step, n)
        gap = config.check_every * max(1, math.floor(config.check_growth * checked / config.check_every))
        if n - checked >= gap and step % (config.check_every_steps or 1) == 0:
            checked = n
            if (point := checkpoint(omega[:n], config)) is not None:
                found.append(point | {"step": step})
                if point["passed"]:
                    return found, "converged"
        if n == config.max_events or step == config.max_steps:
            return found, "budget_exhausted"
    return found, "collecting"
