"""A filter's step as an ONNX model, in which each number of the program is a column over the batch."""

import math
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np

from .._engine.compiler.graph import Graph, Node, NodeOrNumber
from .._engine.errors import Unfusable
from .._filters.base import Filter
from .._filters.streaming.frozen import STEP
from .._filters.streaming.states import State
from .._version import __version__
from .programs import Exported, Straight, exporting

_OPSET, _IR_VERSION = 17, 8
_INPUTS = {"mean": "mean", "covariance": "covariance", "observations": "observation", "controls": "control"}
_INPUTS |= {"context": "context"}
_RENAMED = {"lt": "Less", "le": "LessOrEqual", "eq": "Equal", "select": "Where", "fmod": "Mod"}
# Onnxruntime has these for float32 alone.
_NARROW = {"atan", "erf"}


def export_onnx(layer: Filter, path: str | Path, *, control: Any = None, context: Any = None) -> None:
    """Write one step of the filter as it is now, for any batch, in the layer's dtype. It needs the extra `onnx`.

    The inputs are `mean`, `covariance` and `observation`, and `control` and `context` where the model has them. The
    outputs are `next_mean` and `next_covariance`. A row whose input is invalid gives NaN.

    Args:
        layer: A filter whose belief is one Gaussian.
        path: The file to write.
        control: An example of the control. It is needed only if the filter has never been given one, and its
            model does not show the size.
        context: Likewise.
    """
    # Imported late, because it brings pandas.
    from .._files import atomic_path

    try:
        import onnx
    except ImportError:
        raise ImportError("export_onnx needs the extra `onnx`; run `pip install onnx onnxruntime`") from None
    with exporting(layer, None) as dtype:
        model = Exported(layer, dtype, control, context, magnetometer=False)
        if len(dict(model.start.form.carry).get("mean", ())) != 1 or "memory" in model.start.carry:
            raise Unfusable("its belief is more than a mean and a covariance; export_c takes it")
        mean, numbers = model.start.carry["mean"], model.start.numbers.dtype
        belief = {"mean": mean, "covariance": np.eye(mean.shape[1], dtype=numbers)[None]}
        step = model.straight(STEP, State.of({}, {}), model.given | belief, _Elementary(numbers == np.float64))
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(path) as file:
        file.write_bytes(_model(onnx, step, numbers).SerializeToString())


class _Elementary(Graph):
    """Builds the functions that ONNX lacks, or that some onnxruntime has only for float32, from others."""

    def __init__(self, double: bool) -> None:
        super().__init__()
        self.derived = _DERIVED | ({"cos": _cosine} if double else {})

    def apply(self, operation: str, *operands: NodeOrNumber) -> Node:
        nodes = [*map(self.number, operands)] if operation in self.derived else []
        if all(node.operation == "constant" for node in nodes):
            return super().apply(operation, *operands)
        return self.derived[operation](*nodes)


def _cosine(x: Node) -> Node:
    half = (x * 0.5).apply("sin")
    return 1 - 2 * half * half


def _atan2(y: Node, x: Node) -> Node:
    """A rough angle, and then the small one that is left."""
    graph, is_origin = x.graph, x.apply("eq", 0.0).apply("and", y.apply("eq", 0.0))
    x = is_origin.select(1.0, x)
    is_steep = x.apply("abs") < y.apply("abs")
    rough = Graph.apply(graph, "atan", is_steep.select(x, y) / is_steep.select(y, x))
    half_turn = (y < 0).select(-math.pi, math.pi)
    rough = is_steep.select(half_turn * 0.5 - rough, rough + (x < 0).select(half_turn, 0.0))
    sine, cosine = rough.apply("sin"), rough.apply("cos")
    return rough + (y * cosine - x * sine) / (x * cosine + y * sine)


def _expm1(x: Node) -> Node:
    half = (x * 0.5).apply("tanh")
    return (x.apply("abs") < 1).select(2 * half / (1 - half), x.apply("exp") - 1)


def _log1p(x: Node) -> Node:
    """The ratio undoes the rounding of the sum."""
    whole = 1 + x
    return whole.apply("eq", 1.0).select(x, whole.apply("log") * (x < 1).select(x / (whole - 1), 1.0))


def _other_side(x: Node) -> Node:
    return ((1 - x) * (1 + x)).apply("sqrt")


_DERIVED: dict[str, Any] = {
    "atan2": _atan2,
    "atan": lambda x: _atan2(x, x.graph.one),
    "asin": lambda x: _atan2(x, _other_side(x)),
    "acos": lambda x: _atan2(_other_side(x), x),
    "tan": lambda x: x.apply("sin") / x.apply("cos"),
    "sinh": lambda x: (_expm1(x) - _expm1(-x)) * 0.5,
    "cosh": lambda x: (x.apply("exp") + (-x).apply("exp")) * 0.5,
    "expm1": _expm1,
    "log1p": _log1p,
}


def _model(onnx: Any, step: Straight, dtype: np.dtype) -> Any:
    helper, program, nodes, constants = onnx.helper, step.program, list[Any](), list[Any]()
    real, single = helper.np_dtype_to_tensor_dtype(dtype), onnx.TensorProto.FLOAT

    def emit(operator: str, *inputs: str, output: str = "", **attributes: object) -> str:
        nodes.append(helper.make_node(operator, inputs, [output or f"t{len(nodes)}"], **attributes))
        return nodes[-1].output[0]

    def constant(value: np.ndarray) -> str:
        constants.append(onnx.numpy_helper.from_array(value, f"c{len(constants)}"))
        return constants[-1].name

    def declared(name: str, shape: tuple[int, ...]) -> Any:
        return helper.make_tensor_value_info(name, real, ["batch", *shape])

    columns = [[f"{_INPUTS[field]}_{entry}" for entry in range(math.prod(shape))] for field, shape in step.inputs]
    for (field, _), parts in zip(step.inputs, columns):
        flat = emit("Flatten", _INPUTS[field], axis=1)
        nodes.append(helper.make_node("Split", [flat], parts, axis=1))
    results = {name: (shape, x.nodes) for (name, shape), x in [*zip(step.outputs, program.outputs)][step.carried :]}
    outputs, names = {f"next_{field}": results[field] for field in ("mean", "covariance")}, dict[int, str]()
    for index in program.needed_by(node for _, entries in outputs.values() for node in entries):
        row = program.instructions[index]
        operation, arguments = row.operation, [names[argument] for argument in row.arguments]
        operator = _RENAMED.get(operation, operation.capitalize())
        if operation == "constant":
            with np.errstate(over="ignore"):
                names[index] = constant(np.array(row.value).astype(dtype))
        elif operation == "input":
            names[index] = columns[row.port][row.value[1]]
        elif operation == "ne":
            names[index] = emit("Not", emit("Equal", *arguments))
        elif operation == "narrow" or operation in _NARROW:
            narrowed = emit("Cast", *arguments, to=single)
            names[index] = emit("Cast", narrowed if operation == "narrow" else emit(operator, narrowed), to=real)
        else:
            names[index] = emit(operator, *arguments, **({"fmod": 1} if operation == "fmod" else {}))  # type: ignore[arg-type]
    # Zero, or NaN in a row whose mean is not finite. Adding it also gives a constant its rows.
    total = reduce(partial(emit, "Add"), [names[node] for node in results["mean"][1]], "mean_0")
    zero = emit("Sub", total, total)
    for name, (shape, entries) in outputs.items():
        parts = [emit("Add", names[node], zero) for node in entries]
        emit("Reshape", emit("Concat", *parts, axis=1), constant(np.array([0, *shape], np.int64)), output=name)
    shapes = dict(step.inputs)
    inputs = [declared(name, shapes[field]) for field, name in _INPUTS.items() if field in shapes]
    graph = helper.make_graph(
        nodes, "step", inputs, [declared(x, shape) for x, (shape, _) in outputs.items()], constants
    )
    versions = {"opset_imports": [helper.make_opsetid("", _OPSET)], "ir_version": _IR_VERSION}
    return helper.make_model(graph, producer_name="torchfilter", producer_version=__version__, **versions)
