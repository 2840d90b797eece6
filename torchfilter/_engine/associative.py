"""A scan whose depth grows as the logarithm of its length."""

from collections.abc import Callable

import torch
from torch import Tensor

from .trees import Tree, leaves, map_tree


def prefixes(combine: Callable[[Tree, Tree], Tree], elements: Tree) -> Tree:
    """Every running combination of a tree of `[batch, time, ...]` tensors, for twice the work of a loop."""
    count = leaves(elements)[0].shape[1]
    if count < 2:
        return elements

    def part(tree: Tree, start: int, stop: int, step: int = 1) -> Tree:
        return map_tree(lambda x: x[:, start:stop:step], tree)

    def woven(first: Tensor, even: Tensor, odd: Tensor) -> Tensor:
        even = torch.cat([first[:, :1], even], 1)
        return torch.cat([torch.stack([even[:, : count // 2], odd], 2).flatten(1, 2), even[:, count // 2 :]], 1)

    odd = prefixes(combine, combine(part(elements, 0, count - 1, 2), part(elements, 1, count, 2)))
    return map_tree(woven, elements, combine(part(odd, 0, (count - 1) // 2), part(elements, 2, count, 2)), odd)
