"""The components' blocks, side by side."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from ..._checks import given_dtype
from ..._engine.trees import present
from ..._filters.vague import FAINT, first_rows, shares_seen
from ..._maths.motion import block_diagonal
from ..._maths.stencils import DiagonalNoise, Stencil
from .components import Block, Component, Seasonal, Trend


class JoinedMatrix(Stencil):
    """`F` or `H`, whose free entries the components supply. The filter holds those."""

    def __init__(self, name: str, values: Tensor, free: dict[Component, list[int]]) -> None:
        super().__init__(values, [place for places in free.values() for place in places])
        self.name, self._sources = name, tuple(component for component, places in free.items() if places)
        self._given_dtype = given_dtype(*free)

    def _entries(self) -> Tensor:
        return torch.cat([component._entries(self.name) for component in self._sources])

    def _learned(self) -> list[Tensor]:
        return [parameter for component in self._sources for parameter in component.parameters(recurse=False)]


class Joined(NamedTuple):
    transition: JoinedMatrix
    observation: JoinedMatrix
    noise: DiagonalNoise
    # The entries that start stationary, and how many entries each component has.
    stationary: tuple[int, ...]
    sizes: list[int]
    # Whether the first readings can hardly tell its harmonics from one another and from its trend.
    is_faint: bool


def joined(components: Sequence[Component]) -> Joined:
    seasons, taken = dict[Component, Block](), list[float]()
    for season in sorted((x for x in components if isinstance(x, Seasonal)), key=lambda x: x.period):
        seasons[season] = season._block(taken)
        taken += season._frequencies()
    blocks = {each: seasons.get(each) or each._block() for each in components}
    sizes = [len(block.transition) for block in blocks.values()]
    *firsts, size = accumulate(sizes, initial=0)
    placed = list(zip(components, blocks.values(), firsts))
    transition = JoinedMatrix(
        "transition",
        block_diagonal([block.transition for block in blocks.values()]),
        {x: [(first + i) * size + first + j for i, j in block.free_in_transition] for x, block, first in placed},
    )
    observation = JoinedMatrix(
        "observation",
        torch.cat([block.observation for block in blocks.values()])[None],
        {x: [first + j for j in block.free_in_observation] for x, block, first in placed},
    )
    earlier = accumulate((present(each.noise.size) for each in components), initial=0)
    owners = [k if k is None else before + k for block, before in zip(blocks.values(), earlier) for k in block.owners]
    noise = DiagonalNoise(torch.zeros(size, dtype=torch.float64), [each.noise for each in components], owners)
    noise._given_dtype = transition._given_dtype
    ends = zip(accumulate(sizes), blocks.values())
    stationary = tuple(entry for end, block in ends for entry in range(end - block.stationary, end))
    return Joined(transition, observation, noise, stationary, sizes, _is_faint(blocks))


def _is_faint(blocks: dict[Component, Block]) -> bool:
    if not any(isinstance(each, Seasonal) and each.harmonics for each in blocks):
        return False
    parts = [(x, len(x.transition) - x.stationary) for each, x in blocks.items() if isinstance(each, Seasonal | Trend)]
    transition = block_diagonal([x.transition[:count, :count] for x, count in parts])
    observation = torch.cat([x.observation[:count] for x, count in parts])
    return bool((shares_seen(first_rows(transition[None], observation[None, None, None])) < FAINT).any())
