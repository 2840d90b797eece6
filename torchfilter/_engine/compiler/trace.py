"""From a recurrence to a program: one step of one sequence, unrolled if it is small, and otherwise in blocks."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from torch import Tensor

from ..errors import TooLarge, Unfusable
from ..recurrence import Recurrence
from ..trees import map_tree, named_leaves
from .block_lowering import BlockLowering
from .blocks import sized
from .graph import Node
from .integers import LARGEST_INPUT
from .lowering import Lowering
from .program import Port, Program, carry_leaf, freeze, input_leaves, merge_carry

# Unrolled code gains from every zero and one, but its time to compile grows with its arithmetic. These are the most
# operations of a step and of one product in it that are unrolled, and the most where blocks are not to be had.
MOST_UNROLLED = 60_000
LARGEST_UNROLLED_PRODUCT = 1500
_MOST_NODES = 200_000
# A kernel is specialised to the zeros and ones of any fixed matrix of up to this many entries; beyond, of a sparse one.
LARGEST_PATTERN = 900
# When to use them. Sequences too few to fill a register gain from blocks at smaller sizes.
Blocks = Literal["never", "if large", "sooner", "always"]


class TracedInput(NamedTuple):
    """A tensor that the kernel reads. `pattern` has a character for each entry: `0`, `1`, or `?` for any number."""

    example: Tensor
    timed: bool
    shared: bool
    pattern: str | None


class NamedOutput(NamedTuple):
    name: str
    # Without the batch and time axes.
    shape: Sequence[int]
    timed: bool


class Trace(NamedTuple):
    """A program, whose first `carried` outputs are the last carry, and the rest the results."""

    program: Program
    outputs: list[NamedOutput]
    carried: int


def trace(recurrence: Recurrence, examples: tuple, sources: list[TracedInput], blocks: Blocks) -> Trace:
    """`examples` are the recurrence's `[1, 1, ...]` inputs; `sources` are those and the tensors that it captures."""
    dtype = recurrence.dtype
    if blocks == "never":
        return _trace(Lowering(dtype, MOST_UNROLLED, MOST_UNROLLED // 8), recurrence, examples, sources)
    sizes = [source.example.numel() for source in sources]
    dense = [
        size for size, source in zip(sizes, sources) if "0" not in (source.pattern or "") or size > LARGEST_PATTERN
    ]
    if blocks != "always" and max(dense, default=0) <= LARGEST_UNROLLED_PRODUCT // 2:
        try:
            product = LARGEST_UNROLLED_PRODUCT * (2 if recurrence.is_sparse else 0.55 if blocks == "sooner" else 1)
            return _trace(Lowering(dtype, MOST_UNROLLED, product), recurrence, examples, sources)
        except TooLarge:
            pass
    return _trace(BlockLowering(dtype, _MOST_NODES), recurrence, examples, sources)


def _trace(lowering: Lowering, recurrence: Recurrence, examples: tuple, sources: list[TracedInput]) -> Trace:
    graph = lowering.graph
    ports = [Port(lowering.sizes(source.example), source.timed, source.shared) for source in sources]
    for index, (source, port) in enumerate(zip(sources, ports)):
        leaves = input_leaves(graph, index, port)
        lowering.bind_input(source.example, leaves, source.pattern)
        if not source.example.is_floating_point():
            lowering.bounds |= {leaf.index: LARGEST_INPUT for leaf in leaves}

    first, prepared = lowering.watch(lambda: recurrence.prepare(examples, 1))
    carry, starts = map_tree(lambda tensor: tensor.detach().clone(), first), list[Node]()
    for name, tensor in named_leaves(carry).items():
        nodes = lowering.held(getattr(first, name))
        lowering.bind(tensor, [carry_leaf(graph, entry, node.size) for entry, node in enumerate(nodes, len(starts))])
        starts += nodes
    # A kernel makes the first carry before it has read any step.
    if any(node.varies for node in starts):
        raise Unfusable("the first carry is made from the values of a timed input")

    def step() -> tuple[tuple, tuple]:
        updated, outputs = recurrence.step(carry, map_tree(lambda tensor: tensor[:, 0], prepared))
        return updated, recurrence.finish(map_tree(lambda tensor: tensor[:, None], outputs), prepared)

    updated, results = lowering.watch(step)
    updates = [node for name in named_leaves(carry) for node in lowering.held(getattr(updated, name))]
    outputs = [(lowering.held(tensor), False) for tensor in named_leaves(carry).values()]
    names = [NamedOutput(name, list(tensor.shape[1:]), False) for name, tensor in named_leaves(carry).items()]
    for name, tensor in named_leaves(results).items():
        nodes, timed = lowering.held(tensor), name not in recurrence.totals
        if not timed:
            totals = [carry_leaf(graph, entry, node.size) for entry, node in enumerate(nodes, len(starts))]
            starts += [sized(graph.zero, node.size) for node in nodes]
            updates += [total + node for total, node in zip(totals, nodes)]
            nodes = totals
        outputs.append((nodes, timed))
        names.append(NamedOutput(name, list(tensor.shape[2:]), timed))
    program = merge_carry(freeze(ports, outputs, starts, updates, recurrence.reverse))
    return Trace(program, names, len(named_leaves(carry)))
