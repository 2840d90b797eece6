"""A loop over time in scalar operations: what is compiled, differentiated and cached."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from .graph import Graph, Node


class Port(NamedTuple):
    """An input: `size` numbers for each sequence, and for each step if `timed`."""

    size: int
    timed: bool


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

    @classmethod
    def from_lists(cls, lists: Sequence[Any]) -> "Program":
        instructions, inputs, outputs, *rest = lists
        return cls(
            [Instruction(*row) for row in instructions],
            [Port(*row) for row in inputs],
            [Output(*row) for row in outputs],
            *rest,
        )

    def output_nodes(self, timed: bool) -> list[int]:
        return [node for output in self.outputs if output.timed == timed for node in output.nodes]

    def needed_by(self, roots: Iterable[int], given: Callable[[int], bool] = lambda index: False) -> list[int]:
        """The nodes to evaluate for `roots`, in order, when the `given` ones are at hand."""
        needed, pending = set(), list(roots)
        while pending:
            index = pending.pop()
            if index not in needed and not given(index):
                needed.add(index)
                pending += self.instructions[index].reads()
        return sorted(needed)

    def replay(self, graph: Graph, carry: Sequence[Node], roots: Iterable[int]) -> dict[int, Node]:
        """Build `roots` again in `graph`, with other nodes in place of the carry."""
        built: dict[int, Node] = {}
        with graph.guarded(None):
            for index in self.needed_by(roots):
                operation, arguments, value, guard, varies = self.instructions[index]
                graph.set_guard(None if guard is None else built[guard])
                if arguments:
                    built[index] = graph.apply(operation, *[built[argument] for argument in arguments])
                elif operation == "constant":
                    built[index] = graph.constant(value)
                else:
                    built[index] = carry[value] if operation == "carry" else graph.leaf("input", tuple(value), varies)
        return built

    def with_history(self) -> "Program":
        """Also output the carry before each step and after the last, from which a backward pass recomputes the rest."""
        places = {row.value: index for index, row in enumerate(self.instructions) if row.operation == "carry"}
        carry = [places[entry] for entry in range(len(self.starts))]
        return self._replace(outputs=[*self.outputs, Output(carry, True), Output(carry, False)])

    def shared_outputs(self, shared_inputs: Sequence[bool]) -> list[bool]:
        """Which outputs are the same for every sequence, given which inputs are."""
        differs = [False] * len(self.instructions)
        changed = True
        while changed:
            changed = False
            for index, (operation, arguments, value, _, _) in enumerate(self.instructions):
                sources = (self.starts[value], self.updates[value]) if operation == "carry" else arguments
                own = operation == "input" and not shared_inputs[value[0]]
                if not differs[index] and (own or any(differs[source] for source in sources)):
                    differs[index] = changed = True
        return [not any(differs[node] for node in output.nodes) for output in self.outputs]


def input_leaves(graph: Graph, index: int, port: Port) -> list[Node]:
    return [graph.leaf("input", (index, entry), port.timed) for entry in range(port.size)]


def carry_leaf(graph: Graph, entry: int) -> Node:
    return graph.leaf("carry", entry, True)


def freeze(
    inputs: list[Port],
    outputs: Sequence[tuple[Sequence[Node], bool]],
    starts: Sequence[Node],
    updates: Sequence[Node],
    reverse: bool,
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
    instructions = [
        Instruction(
            node.operation,
            [place[argument] for argument in node.arguments],
            renumbered[node.value] if node.operation == "carry" else node.value,
            place[node.guard] if node.guard else None,
            node.varies,
        )
        for node in order
    ]
    return Program(
        instructions,
        inputs,
        [Output([place[node] for node in nodes], timed) for nodes, timed in outputs],
        [place[starts[entry]] for entry in entries],
        [place[updates[entry]] for entry in entries],
        reverse,
    )


def merge_carry(program: Program) -> Program:
    """Carry once the entries that are always equal, and not at all those that are always one constant.

    This finds a covariance's symmetry, and the zeros between axes that never interact. It assumes that entries which
    start alike stay alike, and splits them until a step bears that out.
    """
    groups: list[Any] = list(program.starts)
    constant = [program.instructions[start].operation == "constant" for start in program.starts]
    roots = [*program.updates, *program.output_nodes(True), *program.output_nodes(False)]
    while True:
        graph, leaders = Graph(), dict[Any, int]()
        started = program.replay(graph, [], program.starts)
        starts = [started[start] for start in program.starts]
        carry = [
            starts[entry] if constant[entry] else carry_leaf(graph, leaders.setdefault(group, entry))
            for entry, group in enumerate(groups)
        ]
        built = program.replay(graph, carry, roots)
        updates = [built[update] for update in program.updates]
        still_constant = [was and update is start for was, update, start in zip(constant, updates, starts)]
        split = [(group, update.index) for group, update in zip(groups, updates)]
        if still_constant == constant and len(set(split)) == len(set(groups)):
            outputs = [([built[node] for node in output.nodes], output.timed) for output in program.outputs]
            return freeze(program.inputs, outputs, starts, updates, program.reverse)
        groups, constant = split, still_constant
