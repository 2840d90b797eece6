"""A layer's likelihood as a function of one flat vector of its parameters, or of one vector for each sequence."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.func import functional_call

from ..._engine.devices import widened, widest_dtype
from ..._engine.recomputing import with_tensors
from ..._maths.covariance import Covariance
from ..._maths.motion import MotionNoise, integrated_noise
from ..._maths.stencils import DiagonalNoise, Stencil
from ..base import Filter
from ..results import FilterResult
from .learned import learned_by
from .parameters import Correlations, Variances, axes_of

# A gain of log-likelihood below this is none: a parameter is then within a hundredth of its standard error.
TOLERANCE = 1e-6


class FittedCall(NamedTuple):
    """A layer, and the arguments that it is fitted to."""

    layer: nn.Module
    observations: Tensor
    controls: Tensor | None
    options: dict[str, object]

    @property
    def lengths(self) -> Tensor | None:
        given = self.options.get("lengths")
        return None if given is None else torch.as_tensor(given, device=self.observations.device).reshape(-1)

    def run(self, **keywords: object) -> FilterResult:
        data = (self.observations,) if self.controls is None else (self.observations, self.controls)
        return self.layer(*data, **{**self.options, "covariance": False, **keywords})

    def tried(self, **keywords: object) -> FilterResult:
        """It may be NaN. Only the CPU would raise for that, and a device must still watch its digits."""
        return self.run(check=not self.observations.is_cpu, **keywords)


class Trial(NamedTuple):
    """Points, `[problems, size]`, with their losses and gradients. A point that fails has an infinite loss."""

    point: Tensor
    loss: Tensor
    gradient: Tensor


class Likelihood:
    """A point is `[problems, size]`: one problem, or, `separately`, as many as there are sequences."""

    def __init__(self, call: FittedCall, separately: bool, tick: Callable[[], object]) -> None:
        self.call, self.separately, self.tick = call, separately, tick
        with torch.enable_grad():
            # Bad arguments get their usual errors here. Later runs may fail for a bad trial point, and are not checked.
            first = call.run().log_likelihood
            learned = learned_by(call.layer, first, call.run().log_likelihood, call.options)
        modules = dict(call.layer.named_modules())
        self.noises = {name: module for name, module in modules.items() if isinstance(module, Covariance)}
        self.axes = {name: axes_of(name, parameter, modules) for name, parameter in learned.items()}
        self.sizes = [len(axes.read()) for axes in self.axes.values()]
        # For each keyword whose value is put together from parameters, the names of those.
        self.joined = {
            keyword: names
            for keyword, part in call.layer.named_children()
            if isinstance(part, Stencil | DiagonalNoise)
            and (names := [name for name, x in learned.items() if x in set(part._learned())])
        }
        if separately and (reason := self.why_not_keywords()):
            raise ValueError(f"separately=True {reason}")
        start = self.read()
        self.unit_free = torch.zeros_like(start[0], dtype=torch.bool)
        least, most = start[0].clone(), start[0].clone()
        for name, axes in self.axes.items():
            places = self.places(name)
            self.unit_free[places], (least[places], most[places]) = axes.unit_free, axes.bounds()
        self.is_inert = torch.cat([axes.are_inert() for axes in self.axes.values()])
        self.least, self.most = least.minimum(start), most.maximum(start)
        readings = call.observations.numel() / len(start)
        self.tolerance = max(TOLERANCE, 10 * torch.finfo(first.dtype).eps * readings)

    def why_not_keywords(self) -> str | None:
        """Why the keywords of a call cannot stand for the parameters."""
        keywords = self.call.layer._keywords() if isinstance(self.call.layer, Filter) else ()
        held = [x for _, x in self.call.layer.named_parameters(remove_duplicate=False)]
        for name, axes in self.axes.items():
            if sum(x is axes.parameter for x in held) > 1:
                return f"cannot fit {name}, because two parts of the layer share it"
            keyword, _, attribute = name.partition(".")
            is_joined = any(name in names and each in keywords for each, names in self.joined.items())
            if not is_joined and (keyword not in keywords or (attribute and keyword not in self.noises)):
                return f"fits only noises, matrices and offsets; {name} must be held fixed"
        return None

    @contextmanager
    def undone(self, always: bool = False) -> Iterator[None]:
        """Puts the layer back as it was: on failure, or `always`."""
        values = [(axes.parameter, axes.parameter.detach().clone()) for axes in self.axes.values()]
        bases = [(noise, noise.base) for noise in self.noises.values()]
        try:
            yield
        except BaseException:
            always = True
            raise
        finally:
            with torch.no_grad():
                for parameter, value in values * always:
                    parameter.copy_(value)
            for noise, base in bases * always:
                noise.base = base

    def read(self) -> Tensor:
        """The point at which the layer is now."""
        point = torch.cat([axes.read() for axes in self.axes.values()])
        return point.expand(len(self.call.observations) if self.separately else 1, -1)

    @torch.no_grad()
    def store(self, point: Tensor) -> None:
        for name, part in self._parts(point).items():
            self.axes[name].store(part)

    def places(self, name: str) -> slice:
        """Where a parameter lies in a point."""
        index = list(self.axes).index(name)
        return slice(sum(self.sizes[:index]), sum(self.sizes[: index + 1]))

    def allows(self, point: Tensor) -> Tensor:
        return ((point >= self.least) & (point <= self.most)).all(-1)

    def is_held_back(self, trial: Trial) -> Tensor:
        held, parts, slopes = torch.zeros_like(trial.loss).bool(), self._parts(trial.point), self._parts(trial.gradient)
        for name, axes in self.axes.items():
            if isinstance(axes, Correlations):
                held |= axes.is_held_back(parts[name], slopes[name])
        return held

    def rounded(self, point: Tensor) -> Tensor:
        """As the parameters' dtypes would hold it."""
        return torch.cat([x.to(self.axes[name].parameter.dtype).double() for name, x in self._parts(point).items()], -1)

    def _parts(self, point: Tensor) -> dict[str, Tensor]:
        return dict(zip(self.axes, point.split(self.sizes, -1)))

    def keywords(self, point: Tensor) -> dict[str, Tensor]:
        """Each sequence's parameters, as the keywords of a call."""
        parts, keywords = self._parts(point), {}
        for keyword, names in self.joined.items():
            matrix = partial(with_tensors, self.call.layer, function=getattr(self.call.layer, keyword))
            value = torch.vmap(matrix)(self._each_value({name: parts[name] for name in names}))
            keywords[keyword] = value.to(self.axes[names[0]].parameter.dtype)
        parts = {name: x for name, x in parts.items() if not any(name in names for names in self.joined.values())}
        for keyword in dict.fromkeys(name.partition(".")[0] for name in parts):
            if keyword in self.noises:
                keywords[keyword] = self._each_noise(keyword, parts).to(self.noises[keyword].base.dtype)
            else:
                keywords[keyword] = self.axes[keyword].value(parts[keyword]).to(self.axes[keyword].parameter.dtype)
        keywords = {keyword: value[:, None].to(self.call.observations.device) for keyword, value in keywords.items()}
        motion, time_steps = self.noises.get("process_noise"), self.call.options.get("time_steps")
        if time_steps is not None and isinstance(motion, MotionNoise) and "process_noise" in keywords:
            # The noise of the highest derivative is the intensity times the step.
            intensity = keywords["process_noise"][..., -motion.axes :, -motion.axes :] / motion.dt
            steps = torch.atleast_2d(torch.as_tensor(time_steps, dtype=intensity.dtype, device=intensity.device))
            keywords["process_noise"] = integrated_noise(motion.order, steps.nan_to_num(0, 0, 0), intensity)
        return keywords

    def _each_noise(self, keyword: str, parts: dict[str, Tensor]) -> Tensor:
        noise, prefix, factors = self.noises[keyword], f"{keyword}.", f"{keyword}.log_factor"
        size = noise.size or self.call.observations.shape[-1]
        if noise.structure == "scalar" and factors in parts:
            return (widened(noise(size)) / widened(noise.log_factor).exp()).detach() * parts[factors].exp()[..., None]
        own = self._each_value({name: x for name, x in parts.items() if name.startswith(prefix)})
        own = {name.removeprefix(prefix): x for name, x in own.items()}
        return torch.vmap(partial(functional_call, noise, args=(size,)))(own)

    def _each_value(self, parts: dict[str, Tensor]) -> dict[str, Tensor]:
        """Each sequence's tensors, by their names in the layer."""
        own, device = {name: self.axes[name].value(x) for name, x in parts.items()}, self.call.observations.device
        for name, part in parts.items():
            if isinstance(variances := self.axes[name], Variances):
                own[name.removesuffix("log_factor") + "base"] = torch.vmap(variances.base)(variances.far_out(part))
        return own if widest_dtype(device) == torch.float64 else {name: x.float().to(device) for name, x in own.items()}

    def loss(self, point: Tensor) -> Tensor:
        self.tick()
        if self.separately:
            total = widened(self.call.tried(**self.keywords(point)).log_likelihood).sum(-1)
        else:
            self.store(point)
            total = widened(self.call.tried().log_likelihood).sum().unsqueeze(0)
        return self.as_loss(total, point)

    def as_loss(self, total: Tensor, point: Tensor) -> Tensor:
        return torch.where(total.isfinite() & self.allows(point), -total, math.inf)

    @torch.enable_grad()
    def trial(self, point: Tensor) -> Trial:
        point = point.detach().requires_grad_()
        loss = self.loss(point)
        if self.separately:
            (gradient,) = torch.autograd.grad(loss.sum(), point)
        else:
            parameters = [axes.parameter for axes in self.axes.values()]
            slopes = torch.autograd.grad(loss.sum(), parameters, materialize_grads=True)
            values = [self.axes[name].value(part)[0] for name, part in self._parts(point).items()]
            (gradient,) = torch.autograd.grad(values, point, [*map(widened, slopes)])
        sound = gradient.isfinite().all(-1)
        return Trial(
            point.detach(), torch.where(sound, loss.detach(), math.inf), torch.where(sound[:, None], gradient, 0.0)
        )
