"""Tensors held in nested tuples, named tuples, lists and dictionaries, where `None` stands for one that is absent."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar, overload

from torch import Tensor

Item = TypeVar("Item")
Tree = TypeVar("Tree")
TupleT = TypeVar("TupleT", bound=tuple)
Leaf = TypeVar("Leaf")


def present(item: Item | None) -> Item:
    """An optional part of a tree that this run is known to have."""
    assert item is not None
    return item


def map_tree(function: Callable[..., Any], tree: Tree, *others: Any, leaf: type = Tensor) -> Tree:
    """Apply `function` to each leaf, together with what stands in the same place in the other trees."""
    if isinstance(tree, leaf):
        return function(tree, *others)
    if isinstance(tree, (tuple, list)):
        kind: Any = type(tree)
        items = [None if each[0] is None else map_tree(function, *each, leaf=leaf) for each in zip(tree, *others)]
        return kind(*items) if hasattr(tree, "_fields") else kind(items)
    if isinstance(tree, dict):
        mapped: Any = {name: map_tree(function, item, leaf=leaf) for name, item in tree.items()}
        return mapped
    return tree


@overload
def leaves(tree: object) -> list[Tensor]: ...
@overload
def leaves(tree: object, leaf: type[Leaf]) -> list[Leaf]: ...
def leaves(tree: object, leaf: type = Tensor) -> list:
    if isinstance(tree, leaf):
        return [tree]
    found = []
    for item in tree.values() if isinstance(tree, dict) else tree if isinstance(tree, (tuple, list)) else ():
        if item is not None:
            found += [item] if isinstance(item, leaf) else leaves(item, leaf)
    return found


def builder(tree: TupleT) -> Callable[[list[Tensor]], TupleT]:
    """`with_leaves` for one tree and many lists of leaves. It is faster for a flat named tuple."""
    if not all(item is None or isinstance(item, Tensor) for item in tree):
        return lambda new: with_leaves(tree, new)
    places, kind = [place for place, item in enumerate(tree) if item is not None], type(tree)

    def build(new: list[Tensor]) -> TupleT:
        items = list(tree)
        for place, tensor in zip(places, new):
            items[place] = tensor
        return kind(*items)

    return build


def with_leaves(tree: Tree, new: Iterable[object], leaf: type = Tensor) -> Tree:
    """The same tree with other leaves, in the order of `leaves`."""
    remaining = iter(new)
    return map_tree(lambda _: next(remaining), tree, leaf=leaf)


@overload
def named_leaves(tree: tuple) -> dict[str, Tensor]: ...
@overload
def named_leaves(tree: tuple, leaf: type[Leaf], prefix: str = "") -> dict[str, Leaf]: ...
def named_leaves(tree: tuple, leaf: type = Tensor, prefix: str = "") -> dict:
    """The leaves of nested tuples, each under its path."""
    found = {}
    for name, item in zip(getattr(tree, "_fields", None) or map(str, range(len(tree))), tree):
        if isinstance(item, leaf):
            found[prefix + name] = item
        elif item is not None:
            found.update(named_leaves(item, leaf, f"{prefix}{name}."))
    return found
