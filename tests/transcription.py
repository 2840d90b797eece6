"""The equations, one sequence at a time, in NumPy, with explicit inverses. It shares nothing with the library."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.linalg import cholesky, det, inv, norm, pinv


def kernel(error, bandwidth):
    return np.exp(-(error**2) / (2 * bandwidth**2))


def gaussian_gain(P, H, innovation, R, omega, offset):
    return P @ H.T @ inv(H @ P @ H.T + R + omega)


def fixed_point_gain(P, H, innovation, R, omega, offset, *, bandwidth, start, max_iterations, tolerance):
    A, C, shift = cholesky(P), cholesky(R + omega), np.zeros(len(P))
    for iteration in range(max_iterations):
        c_x, c_y = kernel(inv(A) @ shift, bandwidth), kernel(inv(C) @ (innovation - H @ shift), bandwidth)
        opening = iteration == 0 and start != "prediction"
        if opening:
            M, r = inv(C) @ H @ A, inv(C) @ innovation
            c_y = 1 / (1 + (start == "heavy_tailed") * r**2 / (bandwidth**2 * np.diag(np.eye(len(r)) + M @ M.T)))
        P_tilde, R_tilde = A @ np.diag(1 / c_x) @ A.T, C @ np.diag(1 / c_y) @ C.T
        K = P_tilde @ H.T @ inv(H @ P_tilde @ H.T + R_tilde)
        change, shift = norm(inv(A) @ (K @ innovation - shift)), K @ innovation
        if change < tolerance and not opening:
            break
    return K


def one_step_gain(P, H, innovation, R, omega, offset, *, bandwidth, scale):
    spread = R if scale == "noise" else H @ P @ H.T + R + omega
    L = kernel(np.sqrt(innovation @ inv(spread) @ innovation), bandwidth)
    L /= kernel(np.sqrt(offset @ inv(P) @ offset), bandwidth)
    return L * P @ H.T @ inv(R + L * (H @ P @ H.T + omega))


class Flat:
    exp, log = staticmethod(np.add), staticmethod(lambda x, y: y - x)
    basis, transport = staticmethod(lambda x: np.eye(len(x))), staticmethod(lambda x, y, v: v)


class Round:
    """The sphere. Sigma points depend on the basis, so a test supplies the library's."""

    def __init__(self, basis):
        self.basis = basis

    def exp(self, x, v):
        return np.cos(norm(v)) * x + np.sinc(norm(v) / np.pi) * v

    def log(self, x, y):
        u = y - (x @ y) * x
        return np.arctan2(norm(u), x @ y) * u / norm(u) if norm(u) else u

    def transport(self, x, y, v):
        return v - (y @ v) * (x + y) / (1 + x @ y)


def transform(function, x, P, source, target, alpha, beta, kappa):
    n, E = len(P), source.basis(x)
    lam = alpha**2 * (n + kappa) - n
    root = cholesky((n + lam) * P)
    vectors = np.concatenate([np.zeros((1, n)), root.T, -root.T])
    w_mean = np.array([lam / (n + lam)] + [1 / (2 * (n + lam))] * (2 * n))
    w_cov = w_mean + np.eye(2 * n + 1)[0] * (1 - alpha**2 + beta)
    images = [function(source.exp(x, E @ v)) for v in vectors]
    mean = images[0]
    for _ in range(60):
        mean = target.exp(mean, step := w_mean @ [target.log(mean, image) for image in images])
        if norm(step) < 1e-15:
            break
    r = np.array([target.log(mean, image) for image in images]) @ target.basis(mean)
    return mean, r.T * w_cov @ r, vectors.T * w_cov @ r, images[0]


def unscented_filter(f, h, Q, R, x, P, observations, gain, states=Flat, seen=Flat, sigma=(1, 2, 0), keep_omega=True):
    """Means and ambient covariances. On a linear model this is the Kalman filter with that gain."""
    means, covariances = [], []
    for y in observations:
        x, P, _, centre = transform(f, x, states.basis(x).T @ P @ states.basis(x), states, states, *sigma)
        E = states.basis(x)
        P = P + E.T @ Q @ E
        expected, P_yy, P_xy, _ = transform(h, x, P, states, seen, *sigma)
        H, G = (inv(P) @ P_xy).T, seen.basis(expected)
        omega, innovation = keep_omega * (P_yy - H @ P @ H.T), G.T @ seen.log(expected, y)
        K = gain(P, H, innovation, G.T @ R @ G, omega, E.T @ states.log(x, centre))
        J = np.eye(len(P)) - K @ H
        P = J @ P @ J.T + K @ (G.T @ R @ G + omega) @ K.T
        updated = states.exp(x, E @ K @ innovation)
        moved = np.array([states.transport(x, updated, column) for column in E.T]).T
        x, P = updated, moved @ P @ moved.T
        means.append(x)
        covariances.append(P)
    return np.array(means), np.array(covariances)


class Turns(Round):
    """Unit quaternions, near enough to each other that their signs agree. A tangent is as long as its whole angle."""

    def __init__(self):
        super().__init__(lambda q: np.array([[-q[1], -q[2], -q[3]], *(q[0] * np.eye(3) - np.cross(q[1:], np.eye(3)))]))

    def exp(self, x, v):
        return super().exp(x, v / 2)

    def log(self, x, y):
        return 2 * super().log(x, y)


def carried(space, x, y):
    """Takes tangent coordinates at `x` to those at `y`."""
    return space.basis(y).T @ np.array([space.transport(x, y, column) for column in space.basis(x).T]).T


def by_sigma_points(function, x, P, source, target):
    return transform(function, x, P, source, target, 1, 2, 0)


def by_slopes(function, x, P, source, target):
    """As `transform`, from a Jacobian by differences of the fourth order."""
    mean = function(x)

    def change(v):
        return target.log(mean, function(source.exp(x, v))) - target.log(mean, function(source.exp(x, -v)))

    J = np.array([(8 * change(1e-3 * e) - change(2e-3 * e)) / 12e-3 for e in source.basis(x).T]) @ target.basis(mean)
    return mean, J.T @ P @ J, P @ J, mean


class Belief(NamedTuple):
    """`P` is in tangent coordinates. A prediction also has the moved mean, and the smoother's gain."""

    x: np.ndarray
    P: np.ndarray
    centre: np.ndarray | None = None
    back: np.ndarray | None = None
    memory: float | None = None


class OneModel(NamedTuple):
    """Any Kalman-type filter, in halves of a step. The model is `f(x, u, dt)`, `h(x)`, `Q(dt)` and `R`."""

    f: Callable
    h: Callable
    Q: Callable
    R: np.ndarray
    linearize: Callable = by_slopes
    gain: Callable = gaussian_gain
    space: object = Flat

    def start(self, x, P):
        return Belief(x, self.space.basis(x).T @ P @ self.space.basis(x))

    def moments(self, belief):
        return belief.x, self.space.basis(belief.x) @ belief.P @ self.space.basis(belief.x).T

    def predict(self, belief, u, dt):
        x, P, cross, centre = self.linearize(lambda x: self.f(x, u, dt), belief.x, belief.P, self.space, self.space)
        P = P + self.start(x, self.Q(dt)).P
        return Belief(x, P, centre, cross @ pinv(P))

    def expect(self, belief):
        expected, P_yy, _, _ = self.linearize(self.h, belief.x, belief.P, self.space, Flat)
        return expected, P_yy + self.R

    def correct(self, belief, y):
        """The new belief, and the log-likelihood."""
        x, P, seen = belief.x, belief.P, np.isfinite(y)
        if not seen.any():
            return belief, 0.0
        expected, P_yy, P_xy, _ = self.linearize(lambda x: self.h(x)[seen], x, P, self.space, Flat)
        H, R, E, innovation = (pinv(P) @ P_xy).T, self.R[np.ix_(seen, seen)], self.space.basis(x), y[seen] - expected
        omega, S = P_yy - H @ P @ H.T, P_yy + R
        K = self.gain(P, H, innovation, R, omega, E.T @ self.space.log(x, belief.centre))
        J = np.eye(len(P)) - K @ H
        log_likelihood = -(innovation @ inv(S) @ innovation + np.log(det(2 * np.pi * S))) / 2
        return self._moved(x, K @ innovation, J @ P @ J.T + K @ (R + omega) @ K.T), log_likelihood

    def smooth(self, predictions, estimates):
        """The smoothed beliefs, and each one's covariance with the next."""
        beliefs, crosses = [estimates[-1]], []
        for ahead, now in zip(predictions[:0:-1], estimates[-2::-1]):
            later, G = beliefs[0], ahead.back
            T, shift = carried(self.space, later.x, ahead.x), self.space.log(ahead.x, later.x)
            P = now.P + G @ (T @ later.P @ T.T - ahead.P) @ G.T
            beliefs.insert(0, self._moved(now.x, G @ self.space.basis(ahead.x).T @ shift, P))
            crosses.insert(0, carried(self.space, now.x, beliefs[0].x) @ G @ T @ later.P)
        return beliefs, crosses

    def _moved(self, x, shift, P):
        y = self.space.exp(x, self.space.basis(x) @ shift)
        return Belief(y, carried(self.space, x, y) @ P @ carried(self.space, x, y).T)


class Wary(NamedTuple):
    """`Q(x, u)` and `R(x)` see the mean. A running mean of the squared distances, from `first`, lowers the gain."""

    model: OneModel
    first: float
    space = Flat

    def __getattr__(self, name):
        return getattr(self.model, name)

    def start(self, x, P):
        return Belief(x, P, memory=self.first)

    def predict(self, belief, u, dt):
        model = self.model._replace(Q=lambda dt: self.model.Q(belief.x, u))
        return model.predict(belief, u, dt)._replace(memory=belief.memory)

    def expect(self, belief):
        return self.model._replace(R=self.model.R(belief.x)).expect(belief)

    def correct(self, belief, y):
        model = self.model._replace(
            R=self.model.R(belief.x), gain=lambda *x: gaussian_gain(*x) / (1 + belief.memory**2)
        )
        (expected, S), seen, (after, score) = model.expect(belief), np.isfinite(y), model.correct(belief, y)
        distance = (y - expected)[seen] @ inv(S[np.ix_(seen, seen)]) @ (y - expected)[seen]
        return after._replace(memory=0.5 * belief.memory + 0.1 * distance if seen.any() else belief.memory), score


class Scored(OneModel):
    """`R(x)` is the distribution of the readings, whose mean is `h(x)`. The update is linearised twice."""

    def expect(self, belief):
        expected, P_yy, _, _ = self.linearize(self.h, belief.x, belief.P, Flat, Flat)
        variances = self.linearize(lambda x: self.R(x).var(), belief.x, belief.P, Flat, Flat)[0]
        return expected, P_yy + np.diag(variances)

    def correct(self, belief, y):
        x, seen = belief.x, np.isfinite(y)
        if not seen.any():
            return belief, 0.0
        for _ in range(2):
            expected, _, slopes, _ = by_slopes(lambda x: self.h(x)[seen], x, np.eye(len(x)), Flat, Flat)
            H = slopes.T
            K = gaussian_gain(belief.P, H, None, np.diag(self.R(x).var()[seen]), 0, None)
            x, P = belief.x + K @ (y[seen] - expected + H @ (x - belief.x)), belief.P - K @ H @ belief.P

        def joint(x):
            return self.R(x).logpdf(y)[seen].sum() - (x - belief.x) @ inv(belief.P) @ (x - belief.x) / 2

        # Laplace's approximation, and along each axis what three points of Gauss-Hermite's rule add to it.
        nodes, weights = np.polynomial.hermite_e.hermegauss(3)
        ratios = [[np.exp(joint(x + z * axis) - joint(x) + z**2 / 2) for z in nodes] for axis in cholesky(P).T]
        return Belief(x, P), joint(x) + np.log(det(P) / det(belief.P)) / 2 + np.log(
            ratios @ weights / sum(weights)
        ).sum()


def mixed(chances, pairs):
    """The mean and the covariance of a mixture."""
    mean = sum(chance * x for chance, (x, _) in zip(chances, pairs))
    return mean, sum(chance * (P + np.outer(x - mean, x - mean)) for chance, (x, P) in zip(chances, pairs))


class Switching(NamedTuple):
    """Blom and Bar-Shalom's filter. Its belief is the modes' chances and their beliefs."""

    modes: list
    switching: np.ndarray
    space = Flat

    def start(self, x, P):
        return np.full(len(self.modes), 1 / len(self.modes)), [Belief(x, P)] * len(self.modes)

    def moments(self, belief):
        chances, beliefs = belief
        return mixed(chances, [(each.x, each.P) for each in beliefs])

    def predict(self, belief, u, dt):
        chances, beliefs = belief
        joint = chances[:, None] * self.switching
        starts = [Belief(*self.moments((column / column.sum(), beliefs))) for column in joint.T]
        return joint.sum(0), [mode.predict(start, u, dt) for mode, start in zip(self.modes, starts)]

    def expect(self, belief):
        chances, beliefs = belief
        return mixed(chances, [mode.expect(each) for mode, each in zip(self.modes, beliefs)])

    def correct(self, belief, y):
        chances, beliefs = belief
        beliefs, log_likelihoods = zip(*[mode.correct(each, y) for mode, each in zip(self.modes, beliefs)])
        joint = chances * np.exp(log_likelihoods)
        return (joint / joint.sum(), beliefs), np.log(joint.sum())
