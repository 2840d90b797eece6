"""Each library, set up for a problem as its own documentation recommends.

A contender gives a function that does the work and returns the filtered means, or `None` if it cannot do that work.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

import torchfilter

from .problems import EXTENDED, LINEAR, SPHERE, Problem, network, range_and_bearing


class Entry(NamedTuple):
    run: Callable[[], Any]
    # A library that takes one sequence at a time is timed on a few, and its time is multiplied by this.
    scale: float = 1.0


def _tensor(array: np.ndarray, device: str) -> torch.Tensor:
    return torch.tensor(array, dtype=torch.float32, device=device)


class _Residual(torch.nn.Module):
    def __init__(self, problem: Problem) -> None:
        super().__init__()
        layers: list[torch.nn.Module] = []
        for weight, bias in problem.weights:
            layers += [torch.nn.Linear(*weight.shape), torch.nn.Tanh()]
            layers[-2].load_state_dict({"weight": _tensor(weight.T, "cpu"), "bias": _tensor(bias, "cpu")})
        self.layers = torch.nn.Sequential(*layers[:-1])

    def forward(self, state: torch.Tensor) -> torch.Tensor:
        return 0.9 * state + 0.1 * self.layers(state)


def _fixed_linear(matrix: torch.Tensor) -> torch.nn.Module:
    linear = torch.nn.Linear(*matrix.T.shape, bias=False)
    del linear.weight
    linear.register_buffer("weight", matrix)
    return linear


def our_layer(problem: Problem, backend: str) -> torchfilter.Filter:
    name, (F, H, Q, R) = problem.case.filter, (_tensor(getattr(problem, key), "cpu") for key in "FHQR")
    rule = torchfilter.OneStepCorrentropy if name.endswith("one step") else torchfilter.FixedPointCorrentropy
    keywords = {"backend": backend, "update": rule() if name.startswith("MC") else None}
    keywords["square_root"] = problem.case.square_root
    if name in LINEAR:
        return torchfilter.KalmanFilter(F, H, Q, R.diagonal() if problem.case.sensors else R, **keywords)
    if name == SPHERE:
        same = torch.nn.Identity()
        return torchfilter.RiemannianUKF(same, same, Q, R, manifold=torchfilter.Sphere(problem.n), **keywords)
    kind = torchfilter.ExtendedKalmanFilter if name in EXTENDED else torchfilter.UnscentedKalmanFilter
    if problem.case.width:
        noises = [torchfilter.Covariance(noise, learn=False) for noise in (Q, R)]
        return kind(_Residual(problem), _fixed_linear(H), *noises, **keywords)
    return kind(_fixed_linear(F), partial(range_and_bearing, library=torch), Q, R, **keywords)


def ours(problem: Problem, device: str, backend: str = "auto") -> Entry:
    layer, observations = our_layer(problem, backend).to(device), _tensor(problem.observations, device)
    initial = torchfilter.Gaussian(_tensor(problem.mean, device), _tensor(problem.covariances, device))

    def run() -> torch.Tensor:
        with torch.set_grad_enabled(problem.case.gradient):
            means = layer(observations, initial=initial).mean
            if problem.case.gradient:
                torch.autograd.grad(means.square().sum(), list(layer.parameters()))
        return means.detach().cpu() if device != "cpu" else means.detach()

    def stream() -> torch.Tensor:
        belief, means = torchfilter.Gaussian(initial.mean, initial.covariance[0]), []
        with torch.inference_mode():
            for observation in observations[0]:
                belief = layer.step(belief, observation)
                means.append(belief.mean)
        return torch.stack(means)[None].cpu()

    return Entry(stream if problem.case.streaming else run)


def dynamax(problem: Problem, device: str) -> Entry | None:
    """It has no robust filters, so it runs the Gaussian filter of the same kind."""
    case = problem.case
    if case.filter == SPHERE or case.streaming or device != "cpu":
        return None
    import jax
    from dynamax import nonlinear_gaussian_ssm as nonlinear
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params
    from dynamax.nonlinear_gaussian_ssm.inference_ukf import UKFHyperParams

    arrays = problem.F, problem.H, problem.Q, problem.R, *problem.first_prediction(), problem.observations
    if case.width:
        start = torchfilter.Gaussian(_tensor(problem.mean, device), _tensor(problem.covariances, device))
        first = our_layer(problem, "torch").requires_grad_(False).predict(start)
        arrays = *arrays[:4], *(part.detach().numpy() for part in first[:2]), arrays[-1]
    F, H, Q, R, mean, covariances, observations = (jax.numpy.asarray(array, "float32") for array in arrays)

    def one(learned: Any, mean: Any, covariance: Any, series: Any) -> tuple[Any, Any, Any]:
        if case.filter in LINEAR:
            result = lgssm_filter(make_lgssm_params(mean, covariance, F, learned[0], H, learned[1]), series)
        else:
            parts = lambda x: F @ x, learned[0], partial(range_and_bearing, library=jax.numpy), learned[1]
            if case.width:
                parts = lambda x: network(learned, x, jax.numpy), Q, lambda x: H @ x, R
            model = nonlinear.ParamsNLGSSM(mean, covariance, *parts)
            if case.filter in EXTENDED:
                result = nonlinear.extended_kalman_filter(model, series)
            else:
                result = nonlinear.unscented_kalman_filter(model, series, UKFHyperParams(1.0, 2.0, 0.0))
        return result.filtered_means, result.filtered_covariances, result.marginal_loglik

    batched = jax.vmap(one, (None, 0 if case.width else None, None if case.shared_covariance else 0, 0))
    covariances = covariances[0] if case.shared_covariance else covariances

    learned = jax.tree.map(lambda x: jax.numpy.asarray(x, "float32"), problem.weights) if case.width else (Q, R)

    def loss(*arguments: Any) -> tuple[Any, Any]:
        outputs = batched(*arguments)
        return (outputs[0] ** 2).sum(), outputs

    compiled = jax.jit(jax.grad(loss, has_aux=True) if case.gradient else batched)

    def run() -> Any:
        outputs = jax.block_until_ready(compiled(learned, mean, covariances, observations))
        return outputs[1][0] if case.gradient else outputs[0]

    return Entry(run)


def torch_kf(problem: Problem, device: str) -> Entry | None:
    case = problem.case
    if case.filter != "KF" or case.streaming:
        return None
    from torch_kf import GaussianState, KalmanFilter

    F, H, Q, R = (_tensor(getattr(problem, key), device) for key in "FHQR")
    model = KalmanFilter(F, H, Q.requires_grad_(), R.requires_grad_())
    observations, covariances = _tensor(problem.observations, device), _tensor(problem.covariances, device)
    covariances = covariances.expand(case.batch, -1, -1)
    means = _tensor(problem.mean, device).expand(case.batch, -1)[..., None]

    def run() -> torch.Tensor:
        with torch.set_grad_enabled(case.gradient):
            state = GaussianState(means.clone(), covariances.clone())
            result = model.filter(state, observations.transpose(0, 1)[..., None], update_first=False, return_all=True)
            if case.gradient:
                torch.autograd.grad(result.mean.square().sum(), [Q, R])
        return result.mean.detach()[..., 0].transpose(0, 1).cpu()

    return Entry(run)


def _numpy_can(problem: Problem, device: str) -> bool:
    return problem.case.filter == "KF" and problem.n <= 64 and not problem.case.gradient and device == "cpu"


def simdkalman(problem: Problem, device: str) -> Entry | None:
    if not _numpy_can(problem, device) or problem.case.streaming:
        return None
    from simdkalman import KalmanFilter

    model, (mean, covariances) = KalmanFilter(problem.F, problem.Q, problem.H, problem.R), problem.first_prediction()
    # Its float64 covariances would not fit in memory for large states.
    count = min(problem.case.batch, 2**15 // problem.n**2 if problem.n > 8 else 1024)
    covariances = np.broadcast_to(covariances[:count], (count, problem.n, problem.n))
    options = {"smoothed": False, "filtered": True, "observations": False}

    def run() -> np.ndarray:
        return model.compute(problem.observations[:count], 0, mean, covariances, **options).filtered.states.mean

    return Entry(run, problem.case.batch / count)


def _one_at_a_time(problem: Problem, filter_one: Callable[[int, np.ndarray], np.ndarray]) -> Entry:
    series, shared = problem.observations[:8].astype(float), problem.case.shared_covariance
    return Entry(
        lambda: np.stack([filter_one(0 if shared else index, one) for index, one in enumerate(series)]),
        problem.case.batch / len(series),
    )


def filterpy(problem: Problem, device: str) -> Entry | None:
    if not _numpy_can(problem, device):
        return None
    from filterpy.kalman import KalmanFilter

    model = KalmanFilter(problem.n, problem.m)
    model.F, model.H, model.Q, model.R = problem.F, problem.H, problem.Q, problem.R

    def filter_one(index: int, series: np.ndarray) -> np.ndarray:
        model.x, model.P, means = problem.mean.copy(), problem.covariances[index].astype(float), []
        if not problem.case.streaming:
            return model.batch_filter(series)[0]
        for observation in series:
            model.predict()
            model.update(observation)
            means.append(model.x)
        return np.stack(means)

    return _one_at_a_time(problem, filter_one)


def statsmodels(problem: Problem, device: str) -> Entry | None:
    if not _numpy_can(problem, device) or problem.case.streaming:
        return None
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    mean, covariances = problem.first_prediction()
    matrices = {"transition": problem.F, "design": problem.H, "state_cov": problem.Q, "obs_cov": problem.R}

    def filter_one(index: int, series: np.ndarray) -> np.ndarray:
        model = KalmanFilter(problem.m, problem.n, selection=np.eye(problem.n), **matrices)
        model.bind(series)
        model.initialize_known(mean, covariances[index])
        return model.filter().filtered_state.T

    return _one_at_a_time(problem, filter_one)


OURS, OUR_LOOP = "torchfilter", 'backend="torch"'
PEERS = {
    "dynamax": dynamax,
    "torch-kf": torch_kf,
    "simdkalman": simdkalman,
    "filterpy": filterpy,
    "statsmodels": statsmodels,
}
CONTENDERS: dict[str, Callable[[Problem, str], Entry | None]] = {
    OURS: ours,
    OUR_LOOP: partial(ours, backend="torch"),
    **PEERS,
}
