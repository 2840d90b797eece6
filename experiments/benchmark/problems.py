"""The work that every library is given."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

LINEAR = ("KF", "MCKF", "MCKF one step")
EXTENDED = ("EKF",)
UNSCENTED = ("UKF", "MCUKF", "MCUKF one step")
SPHERE = "sphere UKF"


@dataclass(frozen=True)
class Case:
    """A filter, in float32, returning its means and covariances; with `gradient`, differentiated by Q and R too.

    With a `width`, the transition holds a network, and the gradient is by its weights.
    """

    filter: str = "KF"
    batch: int = 1024
    steps: int = 200
    n: int = 4
    gradient: bool = False
    shared_covariance: bool = False
    streaming: bool = False
    width: int = 0
    # Independent sensors, in place of `n / 2` correlated ones.
    sensors: int = 0
    square_root: bool = False

    def __str__(self) -> str:
        notes = {"gradient": self.gradient, "shared covariance": self.shared_covariance, "streaming": self.streaming}
        notes |= {
            f"width {self.width}": self.width,
            f"{self.sensors} sensors": self.sensors,
            "square root": self.square_root,
        }
        size = f"{self.filter}, n = {self.n}, {self.batch} × {self.steps}"
        return ", ".join([size, *(note for note, holds in notes.items() if holds)])


class Problem:
    """A case's model and data. Linear models are dense, so that no library gains from zeros."""

    def __init__(self, case: Case) -> None:
        self.case, self.n, self.m = case, case.n, case.sensors or case.n // 2
        random, n = np.random.default_rng(0), case.n
        self.mean = np.zeros(n)
        self.Q, self.R = 0.1 * _random_covariance(random, n), _random_covariance(random, self.m)
        self.F = 0.98 * np.linalg.qr(random.normal(size=(n, n)))[0]
        self.H = random.normal(size=(self.m, n)) / np.sqrt(n)
        self.R = np.diag(self.R.diagonal()) if case.sensors else self.R
        sizes = (n, case.width, case.width, n) if case.width else ()
        self.weights = [
            (random.normal(size=(a, b)) / np.sqrt(a), 0.1 * random.normal(size=b)) for a, b in pairwise(sizes)
        ]
        self.by_range = case.filter in EXTENDED + UNSCENTED and not case.width
        if self.by_range:
            self.F, self.mean = np.eye(4) + 0.1 * np.eye(4, k=2), np.array([60.0, 20.0, 0.0, 0.0])
            self.F[2:, 2:] *= 0.99
            self.Q, self.R = 0.01 * self.Q, np.diag([0.25, 1e-3])
        if case.filter == SPHERE:
            self.m, self.F, self.H, self.mean = n, np.eye(n), np.eye(n), np.eye(n)[0]
            self.Q, self.R = 1e-4 * np.eye(n), 0.01 * np.eye(n)
        scales = np.ones(1) if case.shared_covariance else random.uniform(0.5, 1.5, case.batch)
        self.covariances = (0.1 * scales[:, None, None] * _random_covariance(random, n)).astype(np.float32)

    @cached_property
    def observations(self) -> np.ndarray:
        """Drawn from the model; for a robust filter, one in twenty has 30 times the noise."""
        random, case = np.random.default_rng(1), self.case
        state, series = np.tile(self.mean, (case.batch, 1)), np.empty((case.batch, case.steps, self.m), np.float32)
        process, noise = np.linalg.cholesky(self.Q).T, np.linalg.cholesky(self.R).T
        for step in range(case.steps):
            state = network(self.weights, state, np) if case.width else state @ self.F.T
            state = state + random.normal(size=state.shape) @ process
            seen = range_and_bearing(state, np) if self.by_range else state @ self.H.T
            scale = np.where(random.random((case.batch, 1)) < 0.05 * case.filter.startswith("MC"), 30, 1)
            series[:, step] = seen + scale * random.normal(size=seen.shape) @ noise
        return series

    def first_prediction(self) -> tuple[np.ndarray, np.ndarray]:
        """For the libraries whose initial belief stands at the first observation."""
        return self.F @ self.mean, self.F @ self.covariances @ self.F.T + self.Q


def network(weights, state, library):
    hidden = state
    for weight, bias in weights[:-1]:
        hidden = library.tanh(hidden @ weight + bias)
    return 0.9 * state + 0.1 * (hidden @ weights[-1][0] + weights[-1][1])


def range_and_bearing(state, library):
    x, y = state[..., 0], state[..., 1]
    return library.stack([library.sqrt(x * x + y * y), library.arctan2(y, x)], -1)


def _random_covariance(random: np.random.Generator, size: int) -> np.ndarray:
    root = random.normal(size=(size, size))
    return 0.5 * (np.eye(size) + root @ root.T / size)
