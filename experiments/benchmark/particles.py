"""`python -m experiments.benchmark.particles`: the particle filter beside a jitted one in JAX, and the IMM's cost."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import torchfilter

from .contenders import our_layer
from .problems import Case, Problem

PARTICLES = 1000


def seconds(*works: Callable[[], Any]) -> list[float]:
    """The least of several runs, taken in turns."""
    least = [np.inf] * len(works)
    for index, work in [*enumerate(works)] * 6:
        began = time.perf_counter()
        work()
        least[index] = min(least[index], time.perf_counter() - began)
    return least


def in_jax(problem: Problem) -> Callable[[], np.ndarray]:
    import jax
    import jax.numpy as jnp

    arrays = problem.F, problem.H, np.linalg.cholesky(problem.Q), np.linalg.inv(np.linalg.cholesky(problem.R))
    F, H, root, whitening = (jnp.asarray(array, "float32") for array in arrays)

    def step(carry: Any, inputs: Any) -> Any:
        (particles, log_weights), (key, reading) = carry, inputs
        offset_key, noise_key = jax.random.split(key)
        weights, places = jnp.exp(log_weights), jnp.arange(PARTICLES)
        drawn = jnp.searchsorted(jnp.cumsum(weights), (places + jax.random.uniform(offset_key)) / PARTICLES)
        due = (weights**2).sum() * PARTICLES > 2
        particles = particles[jnp.where(due, drawn.clip(max=PARTICLES - 1), places)] @ F.T
        particles = particles + jax.random.normal(noise_key, particles.shape) @ root.T
        joint = jnp.where(due, -np.log(PARTICLES), log_weights) - 0.5 * (
            ((reading - particles @ H.T) @ whitening.T) ** 2
        ).sum(-1)
        total = jax.nn.logsumexp(joint)
        weights = jnp.exp(joint - total)
        mean = weights @ particles
        return (particles, joint - total), (mean, (particles - mean).T * weights @ (particles - mean), total)

    def one(key: Any, readings: Any) -> Any:
        first = jax.random.normal(key, (PARTICLES, problem.n)), jnp.full(PARTICLES, -np.log(PARTICLES), "float32")
        return jax.lax.scan(step, first, (jax.random.split(key, len(readings)), readings))[1]

    compiled, keys = jax.jit(jax.vmap(one)), jax.random.split(jax.random.key(0), problem.case.batch)
    return lambda: np.asarray(jax.block_until_ready(compiled(keys, problem.observations))[0])


@torch.no_grad()
def particle_filters(n: int) -> str:
    problem = Problem(Case(batch=64, steps=100, n=n))
    F, H, Q, R, observations = (
        torch.tensor(getattr(problem, name), dtype=torch.float32) for name in [*"FHQR", "observations"]
    )
    layer = torchfilter.ParticleFilter(lambda x: x @ F.T, lambda x: x @ H.T, Q, R, PARTICLES)
    works, exact = (
        (lambda: layer(observations).mean.numpy(), in_jax(problem)),
        our_layer(problem, "auto")(observations).mean,
    )
    errors, (ours, theirs) = [np.std(work() - exact.numpy()) for work in works], seconds(*works)
    return f"n = {n}, 64 × 100: {ours:.2f} s, JAX {theirs:.2f} s; off the KF by {errors[0]:.3f} and {errors[1]:.3f}"


def mixture_cost(modes: int, gradient: bool) -> str:
    problem = Problem(Case())
    observations, filters = torch.tensor(problem.observations), [our_layer(problem, "fused") for _ in range(modes)]
    start = torchfilter.Gaussian(torch.zeros(problem.n), torch.tensor(problem.covariances))

    def run(layer: torch.nn.Module) -> None:
        with torch.set_grad_enabled(gradient):
            mean = layer(observations, initial=start).mean
            if gradient:
                mean.square().sum().backward()

    mixture = torchfilter.IMM(filters, torch.full((modes, modes), 1 / modes), backend="fused")
    mixed, plain = seconds(lambda: run(mixture), lambda: run(filters[0]))
    return f"IMM of {modes} modes{', gradient' * gradient}: {mixed / plain:.1f} plain filters"


if __name__ == "__main__":
    print(*map(particle_filters, (2, 4)), sep="\n")
    print(*(mixture_cost(modes, gradient) for modes in (2, 3, 4) for gradient in (False, True)), sep="\n")
