"""The equations, one sequence at a time, in NumPy, with explicit inverses. It shares nothing with the library."""

import numpy as np
from numpy.linalg import cholesky, inv, norm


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
        mean = target.exp(mean, w_mean @ [target.log(mean, image) for image in images])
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
