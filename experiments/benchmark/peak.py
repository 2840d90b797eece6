"""How near the machine's limit a kernel runs."""

import time

import torch

from .problems import Case


def multiplications(case: Case) -> float | None:
    """The multiply-adds that a dense KF or a network needs, using symmetry; thrice that with a gradient."""
    n, m, width = case.n, case.n // 2, case.width
    if not width and (case.filter != "KF" or case.sensors or case.square_root or case.streaming):
        return None
    count = 1.5 * n**3 + 3.5 * n * n * m + 2.5 * n * m * m + m**3 / 6
    count += (2 * n * width + width**2) * (2 * n + 1 if case.filter == "UKF" else n + 1)
    return count * case.batch * case.steps * (3 if case.gradient else 1)


def peak_rate() -> float:
    """Multiply-adds a second on all threads: the best that torch's BLAS reaches on large float32 products."""
    matrix, best = torch.randn(1536, 1536), 0.0
    for _ in range(12):
        began = time.perf_counter()
        matrix @ matrix
        best = max(best, len(matrix) ** 3 / (time.perf_counter() - began))
    return best
