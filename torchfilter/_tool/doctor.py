"""`torchfilter doctor`: what is installed, and whether each back end gives the torch loop's answers here."""

import platform
import time
from collections.abc import Callable, Iterator
from importlib import metadata

import torch
from torch import Tensor, nn

from .._engine.cuda.runtime import is_nvidias
from .._filters.base import Filter
from .._filters.linear import MCKF, KalmanFilter
from .._filters.nonlinear import ExtendedKalmanFilter, UnscentedKalmanFilter
from .._models.motion import ConstantVelocity
from .._version import __version__

_PACKAGES = ("torchfilter", "torch", "llvmlite", "numpy", "pytorch-lightning", "cuda-bindings")
_BATCH, _STEPS, _TOLERANCE = 256, 50, 2e-3


def _version(package: str) -> str:
    try:
        # Torch's own string also names its build.
        return {"torchfilter": __version__, "torch": str(torch.__version__)}.get(package) or metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _filters(device: str) -> Iterator[tuple[str, Filter]]:
    torch.manual_seed(0)
    motion = ConstantVelocity(2, 0.1)
    linear = motion.transition, motion.observation, motion.process_noise, 1.0
    yield "KF", KalmanFilter(*linear)
    yield "MCKF", MCKF(*linear)
    yield "UKF", UnscentedKalmanFilter(torch.sin, lambda x: x[..., :2], [0.1] * 4, 1.0)
    if device == "cpu":
        network = nn.Sequential(nn.Linear(4, 48), nn.Tanh(), nn.Linear(48, 48), nn.Tanh(), nn.Linear(48, 4))
        yield "EKF, network", ExtendedKalmanFilter(network, lambda x: x[..., :2], [0.1] * 4, 1.0)


def _work(layer: Filter, backend: str, device: str) -> Callable[[], list[Tensor]]:
    observations = torch.randn(_BATCH, _STEPS, 2, generator=torch.Generator().manual_seed(0)).to(device)

    def run() -> list[Tensor]:
        layer.to(device, torch.float32).backend = backend
        mean = layer(observations).mean
        gradients = torch.autograd.grad(mean.square().mean(), list(layer.parameters()))
        # Copying to the host waits for the device.
        return [mean.detach().cpu(), torch.cat([each.flatten() for each in gradients]).cpu()]

    return run


def doctor() -> bool:
    """Print the report, and return whether every back end runs, and gives the right answers."""
    print(f"Python {platform.python_version()} on {platform.platform()}")
    print(", ".join(f"{package} {_version(package)}" for package in _PACKAGES))
    print(f"cpu: {torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads")
    gpus = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    print("\n".join(f"{gpu}: {torch.cuda.get_device_name(gpu)}" for gpu in gpus) or "cuda: no device")
    gpus += ["mps"] * torch.backends.mps.is_available()
    print(f"\nForward and backward, {_BATCH} sequences of {_STEPS} steps, float32, against the torch loop on the CPU:")
    sound = True
    for device in ("cpu", *gpus):
        for name, layer in _filters(device):
            expected = _work(layer, "torch", "cpu")()
            has_kernels = device == "cpu" or is_nvidias(torch.device(device))
            for backend in ("torch", "fused") if has_kernels else ("torch",):
                run, label = _work(layer, backend, device), f"{device:7} {name:13} {backend:6}"
                try:
                    error = max(float((a - b).abs().max() / b.abs().max()) for a, b in zip(run(), expected))
                except (RuntimeError, FloatingPointError) as failure:
                    sound = False
                    print(label, "does not work:", failure, flush=True)
                    continue
                began = time.perf_counter()
                run()
                milliseconds, agrees = 1e3 * (time.perf_counter() - began), error < _TOLERANCE
                sound = sound and agrees
                verdict = "agrees" if agrees else "DISAGREES"
                print(f"{label} {milliseconds:8.1f} ms   {verdict} ({error:.0e})", flush=True)
    return sound
