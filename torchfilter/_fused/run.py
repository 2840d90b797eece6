"""Running a recurrence as a kernel, or saying why not."""

import ctypes
from collections.abc import Hashable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from torch import Tensor
from torch.autograd import forward_ad

from .._recurrence import Description, Input, Layout, Outcome, Recurrence, Tensors
from .._tracing import is_transformed
from .errors import Unfusable
from .kernel import needs_gradient
from .lowering import Source, Trace, trace
from .registry import registry
from .repeat import Repeat
from .watching import Fingerprint, check_plain, outside_inference_mode

# The operations of a step, as first traced, up to which "auto" fuses, and up to which "fused" does.
_BUDGETS = {False: 100_000, True: 400_000}
_LARGEST_PATTERN = 1024


def run_fused(recurrence: Recurrence, inputs: dict[str, Input], layout: Layout, insist: bool) -> Outcome:
    if is_transformed() or forward_ad._current_level >= 0:
        raise Unfusable("torch is tracing or transforming the call")
    description = recurrence.describe()
    if description.obstacle:
        raise Unfusable(description.obstacle)
    dtype = recurrence.dtype
    tensors, signature = [], []
    for name, (tensor, shape, _, timed, structural) in inputs.items():
        check_plain(tensor)
        if tensor.dtype != dtype:
            raise Unfusable(f"{name} is {tensor.dtype} in a {dtype} call")
        tensors.append(tensor.contiguous())
        signature.append((name, shape, timed, _pattern(tensors[-1]) if structural else None))

    # A tensor that the model holds in two places must be one input.
    places = {id(tensor): tensor for tensor in description.tensors}
    held = list(places.values())
    aliases = (
        None if len(held) == len(description.tensors) else [list(places).index(id(x)) for x in description.tensors]
    )
    record = None
    if description.probe or description.opaque:
        record, captured = _fingerprint(recurrence, description, inputs, held)
        held += captured
    held_signature = []
    for tensor in held:
        check_plain(tensor)
        tensors.append((tensor if tensor.dtype == dtype else tensor.to(dtype)).contiguous())
        held_signature.append((tensor.shape, tensor.dtype, _pattern(tensors[-1]) if tensor.ndim == 2 else None))

    key = (description.settings, dtype, insist, tuple(signature), tuple(held_signature), repr(aliases), record)
    compiled = registry.get(key)
    if compiled is None:
        if record and _fingerprint(recurrence, description, inputs, list(places.values()))[0] != record:
            raise Unfusable("the model does something different each time that it runs")
        if not insist:
            registry.admit(key, _family(description, inputs, record))
        patterns: list[Any] = [entry[-1] for entry in (*signature, *held_signature)]
        compiled = registry.build(key, dtype, lambda: _trace(recurrence, inputs, held, patterns, _BUDGETS[insist]))

    shared = (*(given.batch != layout.batch for given in inputs.values()), *(True,) * len(held))
    differentiable = needs_gradient(tensors)
    call = compiled.call(layout, shared, may_share=not differentiable)
    results, finite = compiled.kernel(call, tensors)
    if call.shared_outputs:
        results = [x.expand(layout.batch, *x.shape[1:]) if same else x for x, same in zip(results, call.shared_outputs)]
    final, outputs = {}, {}
    for (name, _, timed), result in zip(compiled.outputs, results):
        if timed:
            outputs[name] = result
        else:
            final[name] = result
    return Outcome(
        final, outputs, finite, None if record or differentiable else partial(Repeat, compiled, call, tensors)
    )


def _pattern(tensor: Tensor) -> str | None:
    """Where a fixed, contiguous matrix has zeros and ones, which a kernel need not multiply by."""
    if tensor.requires_grad or type(tensor) is not Tensor or not 0 < tensor.numel() <= _LARGEST_PATTERN:
        return None
    return _pattern_of_bytes(ctypes.string_at(tensor.data_ptr(), tensor.nbytes), tensor.element_size())


@lru_cache(maxsize=256)
def _pattern_of_bytes(content: bytes, element_size: int) -> str:
    return "".join({0: "0", 1: "1"}.get(number, "?") for number in np.frombuffer(content, f"f{element_size}").tolist())


def _family(description: Description, inputs: dict[str, Input], record: str | None) -> Hashable:
    """What stays the same when only the constants of a model change."""
    operations = record and record.translate(str.maketrans("", "", "0123456789.e+-"))
    return description.settings, tuple((name, given.shape) for name, given in inputs.items()), operations


def _examples(inputs: dict[str, Input]) -> Tensors:
    return {
        name: given.tensor.detach().clone().reshape(1, 1, *given.shape)
        if given.structural
        else given.tensor.new_zeros((1, 1, *given.shape))
        for name, given in inputs.items()
    }


def _fingerprint(
    recurrence: Recurrence, description: Description, inputs: dict[str, Input], held: list[Tensor]
) -> tuple[str, list[Tensor]]:
    """What the user's code does now, and the tensors from outside that it reads."""

    def whole_step() -> tuple[Tensors, Tensors]:
        carry, prepared = recurrence.prepare(examples, 1)
        return recurrence.step(carry, {name: tensor[:, 0] for name, tensor in prepared.items()})

    with outside_inference_mode():
        examples, probe = _examples(inputs), description.probe
        fingerprint = Fingerprint([*examples.values(), *held])
        record = fingerprint.take(whole_step if description.opaque or not probe else lambda: probe(examples))
    return record, fingerprint.captured


def _trace(
    recurrence: Recurrence, inputs: dict[str, Input], held: list[Tensor], patterns: list[str | None], budget: int
) -> Trace:
    with outside_inference_mode():
        examples = _examples(inputs)
        timed = [given.timed for given in inputs.values()] + [False] * len(held)
        sources = [Source(*source) for source in zip([*examples.values(), *held], timed, patterns)]
        return trace(recurrence, examples, sources, recurrence.dtype, budget)
