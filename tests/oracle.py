"""The textbook filter, and Bryson and Frazier's smoother, in 80 digits."""

from typing import NamedTuple

import mpmath
import numpy as np

mpmath.mp.dps = 80


class Truth(NamedTuple):
    means: np.ndarray
    covariances: np.ndarray
    smoothed_means: np.ndarray
    smoothed_covariances: np.ndarray
    log_likelihood: object


def precise(array):
    return np.frompyfunc(mpmath.mpf, 1, 1)(np.asarray(array, dtype=object) + 0.0)


def _informative(S):
    """The readings that are not an exact repetition of what is known, and the product of their pivots."""
    kept, determinant = [], mpmath.mpf(1)
    for index in range(len(S)):
        if S[index, index] > 1e-45:
            kept.append(index)
            determinant *= S[index, index]
            S = S - np.outer(S[:, index], S[index]) / S[index, index]
    return kept, determinant


def oracle(F, H, Q, R, P, observations):
    F, H, Q, R, P = map(precise, (F, H, Q, R, P))
    x, unit, steps, total = precise(np.zeros(len(F))), precise(np.eye(len(F))), [], mpmath.mpf(0)
    for y in np.asarray(observations, float):
        x, P = F @ x, F @ P @ F.T + Q
        seen = np.flatnonzero(np.isfinite(y))
        kept, determinant = _informative((H @ P @ H.T + R)[np.ix_(seen, seen)])
        rows, information, score = seen[kept], 0 * unit, 0 * x
        if len(rows):
            S, innovation = (H @ P @ H.T + R)[np.ix_(rows, rows)], precise(y[rows]) - H[rows] @ x
            inverse = np.array((mpmath.matrix(S.tolist()) ** -1).tolist(), dtype=object)
            information, score = H[rows].T @ inverse @ H[rows], H[rows].T @ inverse @ innovation
            total -= (innovation @ inverse @ innovation + mpmath.log(determinant * (2 * mpmath.pi) ** len(rows))) / 2
        remainder = unit - P @ information
        x, P = x + P @ score, remainder @ P
        steps.append((x, P, remainder, information, score))
    slope, curvature, smoothed = 0 * x, 0 * unit, []
    for x, P, remainder, information, score in reversed(steps):
        smoothed.insert(0, (x + P @ slope, P - P @ curvature @ P))
        slope, curvature = (
            F.T @ (score + remainder.T @ slope),
            F.T @ (information + remainder.T @ curvature @ remainder) @ F,
        )
    return Truth(*(np.array([each[k] for each in part], float) for part in (steps, smoothed) for k in (0, 1)), total)
