"""What a filter knows at one time. Each belief is a named tuple, and a pytree of all its tensors."""

from typing import Any, cast

import torch
from torch import Tensor
from typing_extensions import NamedTuple, Self

from .._engine.devices import is_remote, remember, seen, with_facts_of
from .._engine.products import diagonal, outer
from .._engine.torch_internals import exportable, map_pytree, register_pytree
from .._engine.trees import TupleT, present
from .._maths.linalg import gram


def detached(belief: TupleT) -> TupleT:
    """The same belief, cut off from autograd's graph."""
    return map_pytree(lambda tensor: with_facts_of(tensor, tensor.detach()), belief)


def moved(belief: TupleT, *arguments: Any, **keywords: Any) -> TupleT:
    """The same belief on another device or in another dtype, as `Tensor.to` takes them."""
    return map_pytree(lambda tensor: with_facts_of(tensor, tensor.to(*arguments, **keywords)), belief)


def movable(kind: type[TupleT]) -> type[TupleT]:
    """Gives a belief `detach` and `to`, which a named tuple cannot inherit."""
    for name, method in (("detach", detached), ("to", moved)):
        setattr(kind, name, method)
    return exportable(kind)


@movable
class Gaussian(NamedTuple):
    """A belief about the state. Like every belief, it has `detach()` and `to(...)`.

    One that a filter returns may also hold a factor of the covariance, which directions are unknown, and its update
    rule's `memory`. Those two methods, pytrees and pickles keep them, but a new `Gaussian(mean, covariance)` does not.

    Attributes:
        mean: `[n]` or `[batch, n]`.
        covariance: `[n, n]` or `[batch, n, n]`.
    """

    mean: Tensor
    covariance: Tensor


@movable
class Prediction(NamedTuple):
    """What an unscented filter's `predict` returns, and its `correct` takes.

    Attributes:
        mean: `[n]` or `[batch, n]`.
        covariance: `[n, n]` or `[batch, n, n]`.
        centre: The last mean, moved through the transition. The one-step correntropy rule needs it.
    """

    mean: Tensor
    covariance: Tensor
    centre: Tensor


@movable
class Mixture(NamedTuple):
    """An `IMM`'s belief.

    Attributes:
        mean: `[batch, n]`, of the whole mixture, like `covariance`.
        modes: Each mode's own belief.
        log_probabilities: `[batch, modes]`.
    """

    mean: Tensor
    covariance: Tensor
    modes: tuple[Gaussian | Prediction, ...]
    log_probabilities: Tensor


@movable
class Particles(NamedTuple):
    """A `ParticleFilter`'s belief.

    Attributes:
        mean: `[batch, n]`, of the weighted particles, like `covariance`.
        particles: `[batch, count, n]`.
        log_weights: `[batch, count]`.
    """

    mean: Tensor
    covariance: Tensor
    particles: Tensor
    log_weights: Tensor


class Extended:
    """A named tuple with more tensors than it may have entries. They are leaves of its pytree all the same."""

    _FURTHER: tuple[str, ...]

    def __init_subclass__(cls) -> None:
        if not issubclass(cls, tuple):
            return
        names = (*cast(type[Gaussian], cls)._fields, *cls._FURTHER)
        # If the class had this method, torch would take it for a plain named tuple, and see its entries alone.
        cls._make = property(lambda _: cls.__bases__[-1]._make)  # type: ignore[attr-defined]
        register_pytree(cls, names, cls._of)

    @classmethod
    def _of(cls, **tensors: object) -> Self:
        belief = cls(**{name: x for name, x in tensors.items() if name not in cls._FURTHER})
        for name in cls._FURTHER:
            setattr(belief, name, tensors.get(name))
        return belief

    def _replace(self, **changes: object) -> Self:
        """The further tensors stay with another mean, but only a memory stays with another spread."""
        has_same_spread = changes.keys() <= {"mean", "centre", "memory"}
        further = {name: getattr(self, name) for name in self._FURTHER if has_same_spread or name == "memory"}
        return self._of(**cast(Gaussian, self)._asdict() | further | changes)

    def __setstate__(self, state: dict[str, tuple[Tensor, ...]]) -> None:
        # An older pickle holds the three factors as one tuple.
        vars(self).update(zip(self._FURTHER, state["_factors"]) if "_factors" in state else state)


class _FactoredGaussian(Extended, Gaussian):
    # The third is a copy of the covariance, which shows whether that has been written to.
    _FURTHER = ("factor", "unknown", "unchanged", "memory")
    factor = unknown = unchanged = memory = cast(Tensor | None, None)


class _FactoredPrediction(Extended, Prediction):
    _FURTHER = _FactoredGaussian._FURTHER
    factor = unknown = unchanged = memory = cast(Tensor | None, None)


class StrayParticles(Extended, Particles):
    """Particles that explained none of the last few readings; `misses` counts them, for each entry."""

    _FURTHER = ("misses",)
    misses: Tensor | None = None


def extended(
    belief: Gaussian | Prediction, memory: Tensor | None, factor: Tensor | None = None, unknown: Tensor | None = None
) -> Gaussian | Prediction:
    kind = _FactoredGaussian if isinstance(belief, Gaussian) else _FactoredPrediction
    if factor is None:
        return belief if memory is None else kind._of(**belief._asdict(), memory=memory)
    if is_remote(factor):
        if belief.covariance.is_inference():
            with torch.inference_mode(False):
                belief = belief._replace(covariance=belief.covariance.clone())
        remember(belief.covariance, "has its factor", True)
    unchanged = belief.covariance.detach().clone()
    return kind._of(**belief._asdict(), factor=factor, unknown=unknown, unchanged=unchanged, memory=memory)


def factors_of(belief: Gaussian | Prediction) -> tuple[Tensor | None, Tensor | None]:
    """The factor and the unknown directions that a belief has kept, unless its covariance has changed since."""
    if not isinstance(belief, (_FactoredGaussian, _FactoredPrediction)) or belief.unchanged is None:
        return None, None
    covariance, unchanged = belief.covariance.detach(), belief.unchanged

    def has_its_factor() -> bool:
        # Arithmetic on all the leaves alike keeps the copy equal, but not the factor.
        product = gram(present(belief.factor).detach())
        spreads = diagonal(product).sqrt()
        fits = ((product - covariance).abs() <= 1e-3 * outer(spreads, spreads)) | covariance.isinf()
        return bool((fits & (unchanged == covariance)).all())

    is_kept = seen(belief.covariance, "has its factor", has_its_factor, otherwise=True)
    return (belief.factor, belief.unknown) if is_kept else (None, None)
