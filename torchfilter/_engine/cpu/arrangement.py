"""Preparing a program of blocks for a form of kernel: operands in the order that its loops read, and sums in place."""

from collections import defaultdict

import numpy as np

from ..compiler.blocks import Matrix, product, product_operands
from ..compiler.boxes import expand
from ..compiler.graph import Graph, Node
from ..compiler.program import Instruction, Program, all_sized, carry_leaf, freeze
from .scratch import KernelForm


def arranged(program: Program, form: KernelForm) -> tuple[Program, dict[int, int]]:
    """The program, and its running sums: the products that are added in place to a port, each with that port."""
    graph, sums = Graph(), _running_sums(program, form)
    summed = {node for _, _, terms in sums for node in terms}
    sizes, gone = program.sizes(program.starts), {entry for _, entry, _ in sums}
    carry = [graph.zero if entry in gone else carry_leaf(graph, entry, size) for entry, size in enumerate(sizes)]

    def build_product(index: int, arguments: list[Node]) -> Node:
        left, right, scale = program.instructions[index].value
        a, b, plus = product_operands(arguments, left, right)
        if index in summed and not form.by_rows:
            a, b = _packed(a.T).T, _packed(b)
        elif form.by_rows:
            a, b = (b.T, a.T) if b.view.columns == 1 else (a, b)
            if a.view.rows == 1 == b.view.row_stride and b.view.rows >= 2 * form.vector.lanes and index not in summed:
                a = a if a.view.column_stride == 1 else _packed(a)
            elif b.view.column_stride != 1 != b.view.columns:
                b = _packed(b)
        return product(a, b, plus, scale).node

    roots = [*program.starts, *program.roots()]
    built = program.replay(graph, carry, roots, values_only=True, build_product=build_product)

    def nodes(old: list[int]) -> list[Node]:
        return all_sized([built[node] for node in old], program.sizes(old))

    terms = [(port, built[node]) for port, _, each in sums for node in each if built[node].operation == "product"]
    outputs = [(nodes(list(output.nodes)), output.timed) for output in program.outputs]
    # A last output, dropped below, keeps the running sums in the program and tells where they end up.
    outputs.append(([node for _, node in terms], True))
    whole = freeze(program.inputs, outputs, nodes(program.starts), nodes(program.updates), program.reverse)
    running = {node: port for node, (port, _) in zip(whole.outputs[-1].nodes, terms)}
    return whole._replace(outputs=whole.outputs[:-1], has_blocks=True), running


def _packed(matrix: Matrix) -> Matrix:
    return Matrix.dense(matrix.packed(), *matrix.view.shape)


def readers_of(program: Program) -> dict[int, list[int]]:
    """For each node, those that read it, and −1 for each time that it is an output or goes into the carry."""
    readers = defaultdict(list)
    for index, row in enumerate(program.instructions):
        for argument in row.reads():
            readers[argument].append(index)
    for node in (*program.starts, *program.roots()):
        readers[node].append(-1)
    return readers


def _running_sums(program: Program, form: KernelForm) -> list[tuple[int, int, list[int]]]:
    """Each summed output that holds a carry entry which only ever gains products: its port, the entry, the products."""
    rows, readers, found = program.instructions, readers_of(program), []

    def addends(node: int) -> list[int]:
        if rows[node].operation != "add" or len(readers[node]) > 1:
            return [node]
        return [term for argument in rows[node].arguments for term in addends(argument)]

    def is_lone_product(node: int) -> bool:
        return rows[node].operation == "product" and len(readers[node]) == 1 and len(rows[node].arguments) == 2

    for port, (output, summed) in enumerate(zip(program.outputs, form.summed), len(program.inputs)):
        for leaf in addends(output.nodes[0]) if summed and len(output.nodes) == 1 else ():
            if rows[leaf].operation != "carry" or len(readers[leaf]) != 2:
                continue
            entry = rows[leaf].value
            terms = addends(program.updates[entry])
            products = [term for term in terms if term != leaf]
            if leaf in terms and _is_zero(rows, program.starts[entry]) and all(map(is_lone_product, products)):
                found.append((port, entry, products))
    return found


def _is_zero(rows: list[Instruction], node: int) -> bool:
    sources = rows[node].arguments if rows[node].operation == "assemble" else [node]
    return all(rows[source].operation == "constant" and rows[source].value == 0 for source in sources)


def only_lower_is_read(program: Program, node: int, readers: list[int], columns: int) -> bool:
    for reader in readers:
        row = program.instructions[reader]
        if reader < 0 or row.operation != "assemble":
            return False
        sources, _ = expand(row.value[row.arguments.index(node)])
        down, across = np.divmod(sources, columns)
        if (across > down).any():
            return False
    return bool(readers)
