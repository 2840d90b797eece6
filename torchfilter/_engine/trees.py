"""Tensors held in nested tuples, named tuples, lists and dictionaries, where `None` stands for one that is absent."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

Item = TypeVar("Item")


def present(item: Item | None) -> Item:
    """An optional part of a tree that this run is known to have."""
    assert item is not None
    return item


def map_tree(function: Callable[..., Any], tree: Any, *others: Any, leaf: type = Tensor) -> Any:
    """Apply `function` to each leaf, together with what stands in the same place in the other trees."""
    if isinstance(tree, leaf):
        return function(tree, *others)
    if isinstance(tree, (tuple, list)):
        items = [None if each[0] is None else map_tree(function, *each, leaf=leaf) for each in zip(tree, *others)]
        kind: Any = type(tree)
        return kind(*items) if hasattr(tree, "_fields") else kind(items)
    if isinstance(tree, dict):
        return {name: map_tree(function, item, leaf=leaf) for name, item in tree.items()}
    return tree


def leaves(tree: Any, leaf: type = Tensor) -> list[Any]:
    if isinstance(tree, leaf):
        return [tree]
    found: list[Any] = []
    for item in tree.values() if isinstance(tree, dict) else tree if isinstance(tree, (tuple, list)) else ():
        if item is not None:
            found += [item] if isinstance(item, leaf) else leaves(item, leaf)
    return found


def builder(tree: Any) -> Callable[[list[Tensor]], Any]:
    """`with_leaves` for one tree and many lists of leaves. It is faster for a flat named tuple."""
    if not all(item is None or isinstance(item, Tensor) for item in tree):
        return lambda new: with_leaves(tree, new)
    names = list(named_leaves(tree))
    return lambda new: type(tree)(**dict(zip(names, new)))


def with_leaves(tree: Any, new: Any, leaf: type = Tensor) -> Any:
    """The same tree with other leaves, in the order of `leaves`."""
    remaining = iter(new)
    return map_tree(lambda _: next(remaining), tree, leaf=leaf)


def named_leaves(tree: Any, leaf: type = Tensor, prefix: str = "") -> dict[str, Any]:
    """The leaves of nested tuples, each under its path."""
    found = {}
    for name, item in zip(getattr(tree, "_fields", None) or map(str, range(len(tree))), tree):
        if isinstance(item, leaf):
            found[prefix + name] = item
        elif item is not None:
            found.update(named_leaves(item, leaf, f"{prefix}{name}."))
    return found
