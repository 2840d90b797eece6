"""A layer's likelihood as a function of one flat vector of its parameters, or of one vector for each sequence."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from ..._maths.covariance import Covariance
from ..._maths.rules.updates import UpdateRule
from ..base import Filter


class Likelihood:
    """A point is `[problems, size]`: one problem, or, `separately`, as many as there are sequences."""

    def __init__(
        self,
        layer: nn.Module,
        data: tuple[Any, ...],
        options: dict[str, Any],
        separately: bool,
        tick: Callable[[], Any],
    ) -> None:
        self.layer, self.data, self.separately, self.tick = layer, data, separately, tick
        self.options = {**options, "covariance": False, "check": False}
        # A likelihood would widen a kernel until it follows the outliers.
        kernels = {id(x) for rule in layer.modules() if isinstance(rule, UpdateRule) for x in rule.parameters()}
        self.learned = {name: x for name, x in layer.named_parameters() if x.requires_grad and id(x) not in kernels}
        if not self.learned:
            raise ValueError("the layer has no parameter to learn")
        self.sizes = [parameter.numel() for parameter in self.learned.values()]
        self.noises = {name: module for name, module in layer.named_modules() if isinstance(module, Covariance)}
        if separately:
            keywords = getattr(layer, "_OVERRIDES", ()) if isinstance(layer, Filter) else ()
            for name in self.learned:
                if name.partition(".")[0] not in keywords or (
                    "." in name and name.partition(".")[0] not in self.noises
                ):
                    raise ValueError(
                        f"separately=True fits only noises, matrices and offsets; {name} must be held fixed"
                    )

    def start(self) -> Tensor:
        point = torch.cat([parameter.detach().flatten().double() for parameter in self.learned.values()])
        return point.expand(len(self.data[0]) if self.separately else 1, -1)

    def places(self, name: str) -> slice:
        """Where a parameter lies in a point."""
        index = list(self.learned).index(name)
        return slice(sum(self.sizes[:index]), sum(self.sizes[: index + 1]))

    def parameters(self, point: Tensor) -> dict[str, Tensor]:
        parts = zip(self.learned.items(), point.split(self.sizes, -1))
        return {name: part.reshape(len(point), *like.shape).to(like.dtype) for (name, like), part in parts}

    def keywords(self, point: Tensor) -> dict[str, Tensor]:
        """Each sequence's parameters, as the keywords of a call."""
        parameters, keywords = self.parameters(point), {}
        for keyword in dict.fromkeys(name.partition(".")[0] for name in parameters):
            if (noise := self.noises.get(keyword)) is None:
                keywords[keyword] = parameters[keyword][:, None]
                continue
            own = {name.partition(".")[2]: x for name, x in parameters.items() if name.startswith(keyword + ".")}
            size = noise.size or self.data[0].shape[-1]
            if noise.structure == "scalar":
                matrices = (noise(size) / noise.log_factor.exp()).detach() * own["log_factor"].exp()[:, None, None]
            else:
                matrices = torch.vmap(lambda each, noise=noise, size=size: functional_call(noise, each, (size,)))(own)
            keywords[keyword] = matrices[:, None]
        return keywords

    def store(self, point: Tensor) -> None:
        with torch.no_grad():
            for name, value in self.parameters(point).items():
                self.learned[name].copy_(value[0])

    def loss(self, point: Tensor) -> Tensor:
        self.tick()
        if self.separately:
            total = self.layer(*self.data, **self.options, **self.keywords(point)).log_likelihood.double().sum(-1)
        else:
            self.store(point)
            total = self.layer(*self.data, **self.options).log_likelihood.double().sum().unsqueeze(0)
        return torch.where(total.isfinite(), -total, math.inf)

    def loss_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            point = point.detach().requires_grad_(self.separately)
            loss = self.loss(point)
            variables = [point] if self.separately else list(self.learned.values())
            parts = torch.autograd.grad(loss.sum(), variables, materialize_grads=True)
        gradient = torch.cat([part.reshape(len(point), -1).double() for part in parts], -1)
        sound = gradient.isfinite().all(-1)
        return torch.where(sound, loss.detach(), math.inf), torch.where(sound[:, None], gradient, 0.0)
