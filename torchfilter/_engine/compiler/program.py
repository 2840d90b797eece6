"""A loop over time: what is compiled, differentiated and cached."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

from .blocks import BLOCK_OPERATIONS, View, rebuild, sized
from .graph import Graph, Node


class Port(NamedTuple):
    """An input: nodes of these `sizes`, end to end, for each sequence, and for each step if `timed`."""

    sizes: Sequence[int]
    timed: bool
    # All sequences share it, in every call.
    shared: bool = False

    @property
    def size(self) -> int:
        return sum(self.sizes)


class Output(NamedTuple):
    """Written at every step if `timed`, and otherwise once, from the last carry."""

    nodes: Sequence[int]
    timed: bool


class Instruction(NamedTuple):
    operation: str
    arguments: Sequence[int]
    value: Any
    guard: int | None
    varies: bool
    size: int

    @property
    def port(self) -> int:
        """The port that an input reads."""
        port, _ = self.value
        return port

    @property
    def work(self) -> int:
        """About how many operations on numbers it takes."""
        if self.operation != "product":
            return self.size
        left, _, _ = self.value
        return self.size * View(*left).columns

    def reads(self) -> Sequence[int]:
        return self.arguments if self.guard is None else (*self.arguments, self.guard)


class Program(NamedTuple):
    """Carry entry `i` begins as node `starts[i]`, and each step replaces it with node `updates[i]`."""

    instructions: list[Instruction]
    inputs: list[Port]
    outputs: list[Output]
    starts: list[int]
    updates: list[int]
    reverse: bool
    has_blocks: bool
    is_adjoint: bool = False

    @classmethod
    def from_lists(cls, lists: Sequence[object]) -> "Program":
        """From what JSON makes of one."""
        stored = cls._make(lists)
        rows = [
            Instruction(operation, arguments, _hashable(value), guard, varies, size)
            for operation, arguments, value, guard, varies, size in stored.instructions
        ]
        inputs, outputs = [*map(Port._make, stored.inputs)], [*map(Output._make, stored.outputs)]
        return stored._replace(instructions=rows, inputs=inputs, outputs=outputs)

    def sizes(self, nodes: Sequence[int]) -> list[int]:
        return [self.instructions[node].size for node in nodes]

    def ports(self) -> list[Port]:
        """The inputs, then the outputs."""
        return [*self.inputs, *(Port(self.sizes(output.nodes), output.timed) for output in self.outputs)]

    def output_nodes(self, timed: bool) -> list[int]:
        return [node for output in self.outputs if output.timed == timed for node in output.nodes]

    def roots(self) -> list[int]:
        """The nodes that go into the next carry, or into an output."""
        return [*self.updates, *self.output_nodes(True), *self.output_nodes(False)]

    def invariants(self) -> list[int]:
        """What the steps read that is the same in each, and so is computed once, before the first."""
        rows = self.instructions
        read = {*self.roots(), *(node for row in rows if row.varies for node in row.reads())}
        return [node for node in sorted(read) if rows[node].arguments and not rows[node].varies]

    def needed_by(self, roots: Iterable[int], given: Callable[[int], bool] = lambda index: False) -> list[int]:
        """The nodes to evaluate for `roots`, in order, when the `given` ones are at hand."""
        needed, pending = set(), list(roots)
        while pending:
            index = pending.pop()
            if index not in needed and not given(index):
                needed.add(index)
                pending += self.instructions[index].reads()
        return sorted(needed)

    def replay(
        self,
        graph: Graph,
        carry: Sequence[Node],
        roots: Iterable[int],
        values_only: bool = False,
        build_product: Callable[[int, list[Node]], Node] | None = None,
        inputs: Sequence[Sequence[Node]] = (),
    ) -> dict[int, Node]:
        """Build `roots` again in `graph`, with other nodes in place of the carry, and of any `inputs`."""
        built: dict[int, Node] = {}
        with graph.guarded(None):
            for index in self.needed_by(roots):
                operation, arguments, value, guard, varies, size = self.instructions[index]
                graph.set_guard(None if guard is None else built[guard])
                if build_product and operation == "product":
                    built[index] = build_product(index, [built[argument] for argument in arguments])
                elif operation in BLOCK_OPERATIONS:
                    built[index] = rebuild(graph, operation, [built[argument] for argument in arguments], value, size)
                elif values_only and operation in ("tangent", "detach"):
                    built[index] = graph.zero if operation == "tangent" else built[arguments[0]]
                elif arguments:
                    built[index] = graph.apply(operation, *[built[argument] for argument in arguments])
                elif operation == "constant":
                    built[index] = graph.constant(value)
                elif operation == "carry":
                    built[index] = carry[value]
                else:
                    built[index] = inputs[value[0]][value[1]] if inputs else graph.leaf("input", value, varies, size)
        return built

    def _carry(self) -> list[int]:
        places = {row.value: index for index, row in enumerate(self.instructions) if row.operation == "carry"}
        return [places[entry] for entry in range(len(self.starts))]

    def with_history(self) -> "Program":
        """Also output the carry before each step and after the last, from which a backward pass recomputes the rest."""
        return self._replace(outputs=[*self.outputs, Output(self._carry(), True), Output(self._carry(), False)])

    def as_stretch(self, resumes: bool) -> "Program":
        """Also output the last carry. If it `resumes`, it starts from such a one, which is a further input."""
        whole = self._replace(outputs=[*self.outputs, Output(self._carry(), False)])
        if not resumes:
            return whole
        graph, port = Graph(), Port(self.sizes(self.starts), False)
        built = whole.replay(graph, [carry_leaf(graph, *entry) for entry in enumerate(port.sizes)], whole.roots())

        def nodes(old: Sequence[int]) -> list[Node]:
            return all_sized([built[node] for node in old], self.sizes(old))

        outputs = [(nodes(output.nodes), output.timed) for output in whole.outputs]
        starts = input_leaves(graph, len(self.inputs), port)
        return freeze([*self.inputs, port], outputs, starts, nodes(self.updates), self.reverse)

    def differing(self, shared_inputs: Sequence[bool]) -> list[bool]:
        """Which nodes can differ between sequences, given which inputs cannot."""
        differs = [False] * len(self.instructions)
        changed = True
        while changed:
            changed = False
            for index, row in enumerate(self.instructions):
                is_carry = row.operation == "carry"
                sources = (self.starts[row.value], self.updates[row.value]) if is_carry else row.arguments
                own = row.operation == "input" and not shared_inputs[row.port]
                if not differs[index] and (own or any(differs[source] for source in sources)):
                    differs[index] = changed = True
        return differs


def _hashable(value: object) -> object:
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def input_leaves(graph: Graph, index: int, port: Port) -> list[Node]:
    offsets = accumulate(port.sizes, initial=0)
    return [graph.leaf("input", (index, offset), port.timed, size) for offset, size in zip(offsets, port.sizes)]


def carry_leaf(graph: Graph, entry: int, size: int = 1) -> Node:
    return graph.leaf("carry", entry, True, size)


def all_sized(nodes: Iterable[Node], sizes: Iterable[int]) -> list[Node]:
    return [sized(node, size) for node, size in zip(nodes, sizes)]


def freeze(
    inputs: list[Port], outputs: list[tuple[list[Node], bool]], starts: list[Node], updates: list[Node], reverse: bool
) -> Program:
    """A program of only those nodes and carry entries that reach an output."""
    live, pending = set(), [node for nodes, _ in outputs for node in nodes]
    while pending:
        node = pending.pop()
        if node not in live:
            live.add(node)
            pending += (starts[node.value], updates[node.value]) if node.operation == "carry" else node.arguments
            if node.guard:
                pending.append(node.guard)
    order = sorted(live, key=lambda node: node.index)
    place = {node: index for index, node in enumerate(order)}
    entries = {node.value: None for node in order if node.operation == "carry"}
    renumbered = {entry: index for index, entry in enumerate(entries)}
    rows = []
    for node in order:
        value = renumbered[node.value] if node.operation == "carry" else node.value
        arguments, guard = [place[each] for each in node.arguments], place[node.guard] if node.guard else None
        rows.append(Instruction(node.operation, arguments, value, guard, node.varies, node.size))
    written = [Output([place[node] for node in nodes], timed) for nodes, timed in outputs]
    first, following = ([place[nodes[entry]] for entry in entries] for nodes in (starts, updates))
    has_blocks = any(node.size > 1 or node.operation in BLOCK_OPERATIONS for node in order)
    return Program(rows, inputs, written, first, following, reverse, has_blocks)


def merge_carry(program: Program, values_only: bool = False) -> Program:
    """Carry once the entries that are always equal, and not at all those that are always one constant.

    This finds a covariance's symmetry, and the zeros between axes that never interact. It assumes that entries which
    start alike stay alike, and splits them until a step bears that out.
    With `values_only`, what only derivatives need is dropped.
    """
    if program.has_blocks:
        return program
    groups: Sequence[Hashable] = program.starts
    first = program.replay(Graph(), [], program.starts, values_only)
    constant = [first[start].operation == "constant" for start in program.starts]
    while True:
        graph, leaders = Graph(), dict[Hashable, int]()
        started = program.replay(graph, [], program.starts, values_only)
        starts = [started[start] for start in program.starts]
        carry = [
            starts[entry] if constant[entry] else carry_leaf(graph, leaders.setdefault(group, entry))
            for entry, group in enumerate(groups)
        ]
        built = program.replay(graph, carry, program.roots(), values_only)
        updates = [built[update] for update in program.updates]
        still_constant = [was and update is start for was, update, start in zip(constant, updates, starts)]
        split = [(group, update.index) for group, update in zip(groups, updates)]
        if still_constant == constant and len(set(split)) == len(set(groups)):
            outputs = [([built[node] for node in output.nodes], output.timed) for output in program.outputs]
            return freeze(program.inputs, outputs, starts, updates, program.reverse)
        groups, constant = split, still_constant


def one_step(program: Program, values: Sequence[Sequence[float]], graph: Graph) -> Program:
    """A run of one step of an unrolled program, with no carry left in it, and these values for its last inputs."""
    ports = [port._replace(timed=True) for port in program.inputs[: len(program.inputs) - len(values)]]
    inputs = [input_leaves(graph, index, port) for index, port in enumerate(ports)]
    inputs += [[graph.constant(number) for number in numbers] for numbers in values]

    def built(carry: list[Node], roots: Sequence[int]) -> list[Node]:
        nodes = program.replay(graph, carry, roots, values_only=True, inputs=inputs)
        return [graph.number(nodes[root]) for root in roots]

    before = built([], program.starts)
    after = built(before, program.updates)
    outputs = [(built(before if output.timed else after, output.nodes), True) for output in program.outputs]
    return freeze(ports, outputs, [], [], reverse=False)
