"""Users' functions and rules must treat sequences apart, and keep no state. Each is tried on its first use."""

import inspect
import random
import warnings
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._checks import has_values
from .._engine.compiler.watching import outside_inference_mode
from .._engine.recurrence import Input
from .._engine.torch_internals import MISSING, DispatchMode, forbids_kernels
from .._engine.trees import present
from .._maths.rules.updates import UpdateRule, apply_rule
from .._maths.steps.description import example_for_a_rule, is_own
from .._maths.steps.plan import Model
from .._maths.tensors import Inputs
from .call import Call

_MOST_REMEMBERED = 64
_TORCHS_OWN = set(vars(nn.Module()))
# How far a row's result may move, as a share of its column: in roundings; and where the code takes another route, as
# with fewer rows, or in a solver that stops for all rows at once.
_ROUNDINGS, _OTHER_ROUTE = 32, 1e-3
# The ends of the names of spectral normalisation's buffers, which only refine an estimate.
_HARMLESS_BUFFERS = ("_u", "_v")


class UsersCode(NamedTuple):
    name: str
    function: Callable[..., object]
    # What it takes after the state; and whether it gets several states of each sequence at once.
    arguments: Sequence[Input | None] = ()
    takes_many: bool = False
    # What gives its result as a tensor, if it does not itself.
    run: Callable[..., object] | None = None


class CheckedCode(dict[Hashable, list[tuple[nn.Module, bool]]]):
    """What has passed, with its modules and whether each was training. A copy of a filter checks anew."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return CheckedCode, ()


def check_contract(
    checked: CheckedCode, call: Call, model: Model, inputs: Inputs[Input], code: list[UsersCode]
) -> None:
    mean, batch = present(inputs.mean), call.axes.layout.batch
    if torch.compiler.is_compiling():
        return
    for each in code:
        rows = batch if batch > 1 else 4 if each.takes_many else 1
        key = each.name, _identity(each.function), min(rows, 4)
        if key in checked and all(module.training == was for module, was in checked[key]):
            continue
        if MISSING or forbids_kernels() or not (has_values(mean.tensor) and batch and call.axes.layout.steps):
            return
        with outside_inference_mode(), torch.no_grad():
            examples = [call.axes.first_step(x) for x in (mean, *each.arguments) if x is not None]
            examples = [x.expand(rows, *x.shape[1:]).clone() for x in examples]
            _try_out(each, each.run or each.function, examples)
            if each.name == "likelihood" and each.run:
                _check_mean_moves(each.run, examples)
        if len(checked) >= _MOST_REMEMBERED:
            checked.clear()
        checked[key] = [(x, x.training) for x in _holders(each.function) if isinstance(x, nn.Module)]


def users_code(model: Model, call: Call, inputs: Inputs[Input], has_particles: bool) -> list[UsersCode]:
    """What the call will run."""
    code = []
    for part in model.functions(call.plan):
        many = has_particles or part.sigma_points is not None
        for name, function in part.code().items():
            run = partial(_moments, part) if name == "likelihood" else None
            code.append(UsersCode(name, function, [part.extra_in(inputs)], many, run))
    if call.plan.corrects and not is_own(model.rule):
        code.append(UsersCode("update", model.rule, [inputs.context], run=partial(_update, model)))
    return code


def _identity(function: object) -> Hashable:
    """A lambda that is made anew for each call is the same code."""
    inner = function.func if isinstance(function, partial) else function
    return getattr(inner, "__code__", None) or id(inner), id(getattr(inner, "__self__", None))


def _holders(function: object) -> list[object]:
    """The modules and the object in which a function could keep state."""
    near = [function, getattr(function, "__self__", None)]
    if isinstance(function, partial):
        near = [*function.args, *function.keywords.values(), *_holders(function.func)]
    elif inspect.isfunction(function):
        with suppress(ValueError):
            variables = inspect.getclosurevars(function)
            near = [x for x in (*variables.nonlocals.values(), *variables.globals.values()) if isinstance(x, nn.Module)]
    objects = [x for x in near if hasattr(x, "__dict__") and not (inspect.ismodule(x) or inspect.isclass(x))]
    held = [x for each in objects for x in (each, *vars(each).values()) if isinstance(x, nn.Module)]
    return [*[x for x in objects if not isinstance(x, nn.Module)], *[part for x in held for part in x.modules()]]


def _update(model: Model, states: Tensor, context: Tensor | None = None) -> Tensor:
    """A rule's correction and memory, for a measurement that differs from row to row as the states do."""
    blank, rows = model.rule.initial_memory(), len(states)
    inputs = Inputs(context=context, memory=None if blank is None else blank.to(states) + 0.1 * states[:, :1].sin())
    correction, memory = apply_rule(model.rule, example_for_a_rule(model, states, inputs))
    parts = [x for x in (correction.shift, correction.covariance, memory) if x is not None]
    return torch.cat([x.flatten(1).expand(rows, -1) for x in parts], -1)


def _moments(sensor: Any, states: Tensor, context: Tensor | None = None) -> Tensor:
    """A likelihood's means and variances, `[batch, 2, m]`."""
    inputs: Inputs[Tensor] = Inputs(context=context)
    return torch.stack([sensor.evaluate(states, inputs), sensor.variances(states, inputs)], 1)


def _check_mean_moves(moments: Callable[..., Any], examples: list[Tensor]) -> None:
    mean, *extras = examples
    with suppress(TypeError, ValueError, RuntimeError, IndexError):
        here, there = moments(mean, *extras), moments(_nudged(mean), *extras)
        if torch.equal(here[:, 0], there[:, 0]) and (here[:, 1] - there[:, 1]).nan_to_num().any():
            warnings.warn(
                "the state moves the likelihood's variance but not its mean, and the update learns only from the "
                "mean. Filter the squared readings, with a Gamma, or use a ParticleFilter",
                RuntimeWarning,
                stacklevel=2,
            )


def _nudged(mean: Tensor) -> Tensor:
    pattern = torch.arange(mean.numel(), device=mean.device).to(mean.dtype).add(1).sin().reshape(mean.shape)
    return mean + 0.1 * (1 + mean.abs()) * pattern


def _try_out(code: UsersCode, run: Callable[..., object], examples: list[Tensor]) -> None:
    mean, *extras = examples
    usual = [_nudged(mean), *extras]

    def result(arguments: list[Tensor]) -> Tensor | None:
        # An error is left to the real call, which reports it with the caller's own shapes and values.
        with suppress(Exception):
            value = run(*[x.clone() for x in arguments])
            if isinstance(value, Tensor) and value.shape[:1] == arguments[0].shape[:1]:
                return value.reshape(len(value), -1).to(mean.dtype).clone()
        return None

    holders, is_rule = _holders(code.function), isinstance(code.function, UpdateRule)
    buffers = _buffers(holders)
    with _Operations() as operations:
        # A function may set itself up on its first call.
        before = _contents(holders)
        first = result(usual)
        before = before if is_rule else _contents(holders)
        mixes = first is not None and len(mean) > 1 and _mixes(result, usual, first, operations.reads_values)
        last = result(usual)
    changed = [name for (index, name), now in _contents(holders).items() if before.get((index, name), ...) != now]
    changed_buffers = [name for _, name, _, _ in buffers if name in changed]
    for module, name, buffer, copy in buffers if changed_buffers else ():
        setattr(module, name, buffer.copy_(copy))
    changes = [name for name in changed if not (name in changed_buffers and name.endswith(_HARMLESS_BUFFERS))]
    may_vary = operations.draws or len(changes) < len(changed)
    repeats = first is None or last is None or torch.allclose(first, last, 1e-5, 0, equal_nan=True)
    if mixes and repeats and not operations.draws:
        raise ValueError(
            f"{code.name} mixes the sequences of a batch: its result for one depends on the others, or on its place "
            "among them. Give every reduction its axis, as in x.norm(dim=-1, keepdim=True), put BatchNorm in eval() "
            "mode, and pass what differs between sequences as controls or context"
        )
    where = f" (in {', '.join(changes)})" if changes else ""
    message = (
        f"{code.name} keeps state between calls{where}, but a filter calls it more often "
        "than once a step, or only to compile it. Put what changes into the filter's state, or pass it as controls or "
        "context; and put a module that tracks statistics, such as BatchNorm, in eval() mode"
    )
    if not (repeats or may_vary) or set(changes) & set(changed_buffers) or (is_rule and changes):
        raise ValueError(message)
    if changes and not changed_buffers:
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def _mixes(result: Callable[[list[Tensor]], Tensor | None], usual: list[Tensor], first: Tensor, branches: bool) -> bool:
    """Whether some rows' results change when one argument of the other rows does, or when a row is taken alone."""
    sizes, rounding = first.nan_to_num(0, 0, 0).abs().amax(0), _ROUNDINGS * torch.finfo(first.dtype).eps

    def differ(value: Tensor, expected: Tensor, slack: Tensor) -> bool:
        return bool(((value.nan_to_num() - expected.nan_to_num()).abs() > slack).any())

    odd, loose = torch.arange(len(first), device=first.device) % 2 == 1, _OTHER_ROUTE * sizes + rounding * sizes.max()
    for index, argument in enumerate(usual):
        for varied, factor in ((odd, 3), (~odd, -3), (odd, -3), (~odd, 3)) if argument.is_floating_point() else ():
            other = argument.clone()
            other[varied] += factor * (1 + other[varied].abs())
            value = result([*usual[:index], other, *usual[index + 1 :]])
            if value is not None and differ(value[~varied], first[~varied], loose if branches else rounding * sizes):
                return True
    alone = result([x[-1:] for x in usual])
    return alone is not None and alone.shape == first[-1:].shape and differ(alone, first[-1:], loose)


class _Operations(DispatchMode):
    """Notes whether code reads values or draws numbers. Torch's are given back, so a first call draws as any other."""

    reads_values = draws = False

    def __init__(self) -> None:
        super().__init__()
        self.states: list[tuple[torch.Generator, Tensor]] = []
        self.others = self._other_generators()

    @staticmethod
    def _other_generators() -> str:
        return repr((random.getstate(), np.random.get_state()))

    def __torch_dispatch__(self, func: Any, types: object, args: tuple = (), kwargs: dict | None = None) -> object:
        # Values that leave for NumPy are detached first.
        self.reads_values |= torch.Tag.data_dependent_output in func.tags or func is torch.ops.aten.detach.default
        if torch.Tag.nondeterministic_seeded in func.tags:
            given = [x for x in (*args, *(kwargs or {}).values()) if isinstance(x, torch.Generator)]
            usual = torch.default_generator, *torch.cuda.default_generators
            self.states += [(generator, generator.get_state()) for generator in given or usual]
        return func(*args, **(kwargs or {}))

    def __exit__(self, *_: object) -> None:
        super().__exit__()
        # Attention is marked as random even without dropout, so the generators themselves are asked.
        has_drawn = any(not torch.equal(generator.get_state(), state) for generator, state in self.states)
        self.draws = has_drawn or self.others != self._other_generators()
        for generator, state in reversed(self.states):
            generator.set_state(state)


def _buffers(holders: list[object]) -> list[tuple[nn.Module, str, Tensor, Tensor]]:
    """Each with its module and its name, and with a copy."""
    named = [(x, *each) for x in holders if isinstance(x, nn.Module) for each in x.named_buffers(recurse=False)]
    return [(module, name, x, x.clone()) for module, name, x in named if has_values(x) and x.layout == torch.strided]


def _contents(holders: list[object]) -> dict[tuple[int, str], object]:
    """Enough of each attribute and buffer to notice a change."""

    def summary(value: object, depth: int) -> object:
        if isinstance(value, Tensor) and has_values(value) and value.layout == torch.strided:
            return value.shape, repr(value.detach().nan_to_num().sum().item())
        if isinstance(value, list | tuple | set | deque | dict):
            items = value.values() if isinstance(value, dict) else value
            return len(value), [summary(item, depth - 1) for item in islice(items, 16 * depth)]
        if isinstance(value, np.ndarray):
            return value.tobytes()
        return repr(value) if isinstance(value, Number | str | None) else True

    contents: dict[tuple[int, str], object] = {}
    for index, holder in enumerate(holders):
        buffers = dict(holder.named_buffers(recurse=False)) if isinstance(holder, nn.Module) else {}
        attributes = {name: x for name, x in vars(holder).items() if name not in _TORCHS_OWN} | buffers
        contents |= {(index, name): summary(x, 1) for name, x in attributes.items()}
    return contents
