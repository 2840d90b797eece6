"""A linear model with an unknown start, as one generalised least squares problem."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular


class Dense(NamedTuple):
    log_likelihood: float
    mean: np.ndarray
    covariance: np.ndarray


def dense(F, H, Q, R, y, unknown, known=None):
    """`H` is `[time, m, n]`. The first state is `unknown · d + N(0, known)`, with nothing known of `d`."""
    steps, n = len(y), len(F)
    powers = [np.eye(n)]
    for _ in range(steps - 1):
        powers.append(F @ powers[-1])
    reach = np.block([[powers[t - s] if s <= t else 0 * F for s in range(steps)] for t in range(steps)])
    states = reach @ block_diag(np.zeros((n, n)) if known is None else known, *[Q] * (steps - 1)) @ reach.T
    seen = np.isfinite(y).ravel()
    sensor, noise = block_diag(*H)[seen], block_diag(*[R] * steps)[np.ix_(seen, seen)]
    root, start = np.linalg.cholesky(sensor @ states @ sensor.T + noise), reach[:, :n] @ unknown
    rows, values, cross = (
        solve_triangular(root, x, lower=True) for x in (sensor @ start, y.ravel()[seen], sensor @ states)
    )
    basis, triangle = np.linalg.qr(rows)
    residual = values - basis @ (basis.T @ values)
    determinants = np.log(np.diag(root)).sum() + np.log(abs(np.diag(triangle))).sum()
    through = solve_triangular(triangle, (start - cross.T @ rows).T, trans="T").T
    mean = cross.T @ values + through @ (basis.T @ values)
    covariance = (states - cross.T @ cross + through @ through.T).reshape(steps, n, steps, n)
    total = -(seen.sum() * np.log(2 * np.pi) + residual @ residual) / 2 - determinants
    return Dense(total, mean.reshape(steps, n), covariance[range(steps), :, range(steps)])


def wandering(steps, period, seed=0):
    random = np.random.default_rng(seed)
    pattern = 3 * np.sin(2 * np.pi * np.arange(steps) / period) + np.resize(random.normal(size=round(period)), steps)
    return (np.cumsum(0.3 * random.normal(size=steps)) + pattern + 0.5 * random.normal(size=steps))[:, None]
