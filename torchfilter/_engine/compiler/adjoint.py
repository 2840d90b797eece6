"""The backward pass of a program, which is a program too, and so can be differentiated again."""

from collections.abc import Sequence

from .derivatives import backpropagate
from .graph import Graph, Node
from .program import Port, Program, all_sized, carry_leaf, freeze, input_leaves


def adjoint(program: Program, has_cotangent: Sequence[bool], needs_gradient: Sequence[bool]) -> Program:
    """The gradients that are needed, for each sequence, of a program whose last two outputs are its history.

    The inputs are the program's own, then those two outputs, then the cotangents that there are.
    """
    graph, ports = Graph(), list(program.inputs)

    def new_input(sizes: list[int], timed: bool) -> list[Node]:
        ports.append(Port(sizes, timed))
        return input_leaves(graph, len(ports) - 1, ports[-1])

    entries = program.sizes(program.starts)
    history, last = new_input(entries, True), new_input(entries, False)
    seeded: dict[bool, list[tuple[int, Node]]] = {True: [], False: []}
    for output, present in zip(program.outputs, has_cotangent):
        if present:
            seeded[output.timed] += zip(output.nodes, new_input(program.sizes(output.nodes), output.timed))

    def pull_back(seeds: list[tuple[int, Node]], carry: list[Node]) -> list[tuple[Node, Node]]:
        built = program.replay(graph, carry, [node for node, _ in seeds])
        return [(built[node], cotangent) for node, cotangent in seeds]

    from_end = backpropagate(graph, pull_back(seeded[False], last))
    cotangents = [carry_leaf(graph, entry, size) for entry, size in enumerate(entries)]
    step_seeds = pull_back([*seeded[True], *zip(program.updates, cotangents)], history)
    from_step = backpropagate(graph, step_seeds, stop=lambda node: not node.varies)
    starts = [from_end.get(node, graph.zero) for node in last]
    updates = [from_step.get(node, graph.zero) for node in history]

    # What is the same at every step gathers its cotangent over time, and is differentiated once, at the end.
    start_seeds = pull_back(list(zip(program.starts, cotangents)), [])
    for node, share in from_step.items():
        if not node.varies:
            total = carry_leaf(graph, len(starts), node.size)
            entries = [*entries, node.size]
            starts.append(graph.zero)
            updates.append(total + share)
            start_seeds.append((node, total))
    from_start = backpropagate(graph, start_seeds)

    gradients = []
    for index, (port, needed) in enumerate(zip(program.inputs, needs_gradient)):
        if needed:
            sources = [from_step] if port.timed else [from_start, from_end]
            leaves = input_leaves(graph, index, port)
            totals = [sum((source.get(leaf, graph.zero) for source in sources), graph.zero) for leaf in leaves]
            gradients.append((all_sized(totals, port.sizes), port.timed))
    frozen = freeze(ports, gradients, all_sized(starts, entries), all_sized(updates, entries), not program.reverse)
    return frozen._replace(is_adjoint=True)
