"""Running a recurrence as a kernel, or saying why not."""

import ctypes
from collections.abc import Hashable
from contextlib import suppress
from functools import lru_cache, partial
from operator import is_

import numpy as np
import torch
from torch import Tensor

from .compiler.integers import LARGEST_INPUT, are_small
from .compiler.trace import LARGEST_PATTERN, Blocks, Trace, TracedInput, trace
from .compiler.watching import Fingerprint, check_plain, outside_inference_mode
from .cpu.launcher import CpuLauncher
from .cuda import runtime
from .cuda.launcher import CudaLauncher
from .errors import MachineFault, Unfusable
from .kernel import Target, needs_gradient
from .recurrence import BackendReport, Description, Input, Layout, Outcome, Recurrence
from .reference import by_loop, check_against_loop
from .registry import Compiled, registry
from .repeat import Repeat
from .torch_internals import MISSING, forbids_kernels, is_lazy
from .trees import leaves, map_tree, named_leaves

FUSED = BackendReport("fused", "the step was compiled into a kernel")
# A kernel repeats for each sequence the work that they share, and the loop does not. This many repeated operations in
# a step take about as long as the loop's Python.
_MOST_REPEATED_WORK = 10**7
# A run so thin and long is worth a kernel of its own.
_FEW_SEQUENCES, _MANY_STEPS = 2, 500


def run_fused(recurrence: Recurrence, inputs: tuple, layout: Layout, insist: bool) -> Outcome:
    description, given = _described(recurrence), named_leaves(inputs, Input)
    target = _target_for(next(iter(given.values())).tensor.device)
    is_thin = layout.batch <= _FEW_SEQUENCES and layout.steps >= _MANY_STEPS
    blocks: Blocks = "always" if recurrence.is_brief else "sooner" if is_thin else "if large"
    # A thread holds its sequence in registers, so CUDA takes only what can be unrolled.
    blocks = "never" if target is CudaLauncher else blocks
    found = _find_kernel(recurrence, description, inputs, given, target, insist, blocks)
    compiled, held, tensors, record, patterns = found
    if target is CudaLauncher:
        check_against_loop(compiled, recurrence, inputs, layout, held, tensors)

    shared = (*(each.batch != layout.batch for each in given.values()), *(True,) * len(held))
    may_be_slower = compiled.kernel.program.has_blocks and not insist
    if may_be_slower and compiled.sharing(shared).work * (layout.batch - 1) > _MOST_REPEATED_WORK:
        raise Unfusable("the sequences share large matrices, which the torch loop computes only once")
    differentiable = needs_gradient(tensors)
    call = compiled.call(layout, shared, may_share=not differentiable)
    reference = partial(by_loop, recurrence, inputs, layout, held)
    results, finite = compiled.kernel(call, tensors, None if insist else reference)
    if call.shared_outputs:
        results = [x.expand(layout.batch, *x.shape[1:]) if same else x for x, same in zip(results, call.shared_outputs)]
    named = [(output.name, result) for output, result in zip(compiled.outputs, results)]
    final, whole = dict(named[: compiled.carried]), dict(named[compiled.carried :])
    recheck = None if record is None else partial(_Recheck, recurrence, description, inputs, record)
    # A tensor that had to be converted would be another next time.
    repeatable = target is CpuLauncher and not differentiable and all(map(is_, held, tensors[len(given) :]))
    repeatable = repeatable and not any(map(is_lazy, held))
    repeatable = repeatable and all(each.tensor.is_floating_point() for each in given.values())
    repeat = partial(Repeat, compiled, call, tensors, recheck, patterns) if repeatable else None
    return Outcome(recurrence.carry_type(**final), recurrence.results_type(**whole), FUSED, finite, repeat)


def frozen_kernel(recurrence: Recurrence, inputs: tuple, insist: bool, blocks: Blocks) -> tuple[Compiled, list[Tensor]]:
    """A CPU kernel, and copies of the model's own tensors, which it reads after the inputs."""
    description, given = _described(recurrence), named_leaves(inputs, Input)
    compiled, _, tensors, *_ = _find_kernel(recurrence, description, inputs, given, CpuLauncher, insist, blocks)
    return compiled, [tensor.detach().clone() for tensor in tensors[len(given) :]]


def _described(recurrence: Recurrence) -> Description:
    if MISSING:
        raise MachineFault(f"torch {torch.__version__} has no {MISSING[0]}")
    if forbids_kernels():
        raise Unfusable("torch is tracing or transforming the call")
    description = recurrence.describe()
    if description.obstacle:
        raise Unfusable(description.obstacle)
    return description


def _target_for(device: torch.device) -> Target:
    if device.type == "cpu":
        return CpuLauncher
    if not runtime.is_nvidias(device):
        fault = Unfusable if device.type == "meta" else MachineFault
        raise fault(f"kernels run on the CPU and on NVIDIA's GPUs, and the call is on neither: {device}")
    runtime.require()
    return CudaLauncher


def _find_kernel(
    recurrence: Recurrence,
    description: Description,
    inputs: tuple,
    given: dict[str, Input],
    target: Target,
    insist: bool,
    blocks: Blocks,
) -> tuple[Compiled, list[Tensor], list[Tensor], str | None, list[str | None]]:
    """The kernel, the model's own tensors, all its inputs, the record of any user's code, and the inputs' patterns."""
    dtype, device = recurrence.dtype, next(iter(given.values())).tensor.device
    tensors, signature, patterns = [], list[Hashable](), []
    for name, (tensor, shape, _, timed, structural, free) in given.items():
        check_plain(tensor, device)
        if tensor.dtype != dtype:
            signature.append(tensor.dtype)
            tensor = _as_floats(name.rpartition(".")[2], tensor, dtype)
        tensors.append(tensor.contiguous())
        signature.append((name, shape, timed, structural))
        patterns.append(_pattern(tensors[-1], free) if structural else None)

    # A tensor that the model holds in two places must be one input.
    places = {id(tensor): tensor for tensor in description.tensors}
    own = list(places.values())
    aliases = None if len(own) == len(description.tensors) else [list(places).index(id(x)) for x in description.tensors]
    record, held = None, own
    if description.probe or description.opaque:
        record, captured = _fingerprint(recurrence, description, examples := _examples(inputs), own)
        held = own + captured
    held_signature = []
    for tensor in held:
        check_plain(tensor, device)
        suits = tensor.dtype == dtype and tensor.device == device
        tensors.append((tensor if suits else tensor.to(device, dtype)).contiguous())
        held_signature.append((tensor.shape, tensor.dtype))
        patterns.append(_pattern(tensors[-1]) if tensor.ndim == 2 and tensor.numel() <= LARGEST_PATTERN else None)

    signatures = tuple(signature), tuple(held_signature), tuple(patterns)
    key = description.settings, dtype, target, blocks, signatures, repr(aliases), record
    compiled = registry.get(key)
    if compiled is None:
        again, _ = _fingerprint(recurrence, description, examples, own) if record else (None, [])
        if again != record:
            raise Unfusable("the model does something different each time that it runs")
        if not insist:
            registry.admit(key, _family(description, given, record))
        compiled = registry.build(key, dtype, target, lambda: _trace(recurrence, inputs, held, patterns, blocks))
    return compiled, held, tensors, record, patterns


def _as_floats(name: str, tensor: Tensor, dtype: torch.dtype) -> Tensor:
    # To look at a device's integers would stall it.
    if tensor.is_floating_point() or not tensor.is_cpu:
        raise Unfusable(f"{name} is {tensor.dtype} in a {dtype} call")
    if not are_small(tensor.numpy()):
        raise Unfusable(f"a kernel takes integers up to {LARGEST_INPUT:,}, and there are larger ones in the {name}")
    return tensor.to(dtype)


def _pattern(tensor: Tensor, free: tuple[int, ...] | None = None) -> str | None:
    """Where a fixed, contiguous matrix has zeros and ones, which a kernel need not multiply by."""
    if (tensor.requires_grad and free is None) or type(tensor) is not Tensor or not tensor.numel():
        return None
    if not tensor.is_cpu or is_lazy(tensor) or tensor.untyped_storage().nbytes() < tensor.nbytes:
        return None
    find = _pattern_of_bytes if tensor.numel() > LARGEST_PATTERN else _remembered_pattern
    return find(ctypes.string_at(tensor.data_ptr(), tensor.nbytes), tensor.element_size(), free)


def _pattern_of_bytes(content: bytes, element_size: int, free: tuple[int, ...] | None) -> str | None:
    numbers = np.frombuffer(content, f"f{element_size}")
    is_zero = numbers == 0
    if len(numbers) > LARGEST_PATTERN and 2 * np.count_nonzero(is_zero) < len(numbers):
        return None
    kinds = np.full(len(numbers), b"?")
    kinds[is_zero], kinds[numbers == 1], kinds[list(free or ())] = b"0", b"1", b"?"
    return kinds.tobytes().decode()


_remembered_pattern = lru_cache(maxsize=256)(_pattern_of_bytes)


def _family(description: Description, inputs: dict[str, Input], record: str | None) -> Hashable:
    """What stays the same when only the constants of a model change."""
    operations = record and record.translate(str.maketrans("", "", "0123456789.e+-"))
    return description.settings, tuple((name, given.shape) for name, given in inputs.items()), operations


def _examples(inputs: tuple) -> tuple:
    def example(given: Input) -> Tensor:
        shape = (1, 1, *given.shape)
        return given.tensor.detach().clone().reshape(shape) if given.structural else given.tensor.new_zeros(shape)

    with outside_inference_mode():
        return map_tree(example, inputs, leaf=Input)


def _fingerprint(
    recurrence: Recurrence, description: Description, examples: tuple, held: list[Tensor]
) -> tuple[str, list[Tensor]]:
    """What the user's code does now, and the tensors from outside that it reads."""

    def users_code() -> list[object]:
        results = [description.probe(examples)] if description.probe else []
        if description.opaque:
            carry, prepared = recurrence.prepare(examples, 1)
            results.append(recurrence.step(carry, map_tree(lambda tensor: tensor[:, 0], prepared)))
        return results

    with outside_inference_mode():
        fingerprint = Fingerprint([*(tensors := leaves(examples)), *held], tensors[0].device)
        return fingerprint.take(users_code), fingerprint.captured


class _Recheck:
    def __init__(self, recurrence: Recurrence, description: Description, inputs: tuple, record: str) -> None:
        self.recurrence, self.examples, self.was = recurrence, _examples(inputs), (description.settings, record)

    def __call__(self) -> list[Tensor] | None:
        with suppress(Unfusable):
            description = _described(self.recurrence)
            own = list({id(tensor): tensor for tensor in description.tensors}.values())
            record, captured = _fingerprint(self.recurrence, description, self.examples, own)
            return own + captured if (description.settings, record) == self.was else None
        return None


def _trace(
    recurrence: Recurrence, inputs: tuple, held: list[Tensor], patterns: list[str | None], blocks: Blocks
) -> Trace:
    with outside_inference_mode():
        examples = _examples(inputs)
        kinds = [(given.timed, given.structural) for given in leaves(inputs, Input)] + [(False, True)] * len(held)
        tensors = [*leaves(examples), *held]
        sources = [TracedInput(x, *kind, pattern) for x, kind, pattern in zip(tensors, kinds, patterns)]
        return trace(recurrence, examples, sources, blocks)
