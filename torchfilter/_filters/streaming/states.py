"""All that a stream knows of its tracks, as one array with a row for each, which a kernel reads where it lies."""

import math
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

Arrays = dict[str, np.ndarray]
# Names, each with the shape that one track's value has.
Fields = tuple[tuple[str, tuple[int, ...]], ...]
# Where one of two states lacks these fields of a carry, zeros stand for them.
_OPTIONAL = {"unknown", "misses"}


class Form(NamedTuple):
    """A row holds a carry, and then the results of the move that made it."""

    carry: Fields
    results: Fields

    @property
    def width(self) -> int:
        return sum(math.prod(shape) for _, shape in (*self.carry, *self.results))


class State:
    def __init__(self, form: Form, numbers: np.ndarray) -> None:
        self.form, self.numbers, self.count = form, numbers, len(numbers)

    @classmethod
    def of(cls, carry: Arrays, results: Arrays, count: int = 0, dtype: np.dtype | None = None) -> "State":
        """The last two say what no field does."""
        form = Form(*(tuple((name, x.shape[1:]) for name, x in arrays.items()) for arrays in (carry, results)))
        rows = [x.reshape(len(x), math.prod(x.shape[1:])) for x in (*carry.values(), *results.values())]
        return cls(form, np.concatenate(rows, 1) if rows else np.zeros((count, 0), dtype))

    @cached_property
    def carry(self) -> Arrays:
        return self._views(self.form.carry, 0)

    @cached_property
    def results(self) -> Arrays:
        return self._views(self.form.results, Form(self.form.carry, ()).width)

    def _views(self, fields: Fields, first: int) -> Arrays:
        edges = list(accumulate([math.prod(shape) for _, shape in fields], initial=first))
        spans = zip(fields, edges, edges[1:])
        return {name: self.numbers[:, begin:end].reshape(self.count, *shape) for (name, shape), begin, end in spans}

    def rows(self, which: np.ndarray | slice) -> "State":
        return State(self.form, self.numbers[which])

    def followed_by(self, other: "State") -> "State":
        """Both must hold covariances, or both factors. The results are those that this one has."""
        if self.form == other.form:
            return State(self.form, np.concatenate([self.numbers, other.numbers]))
        if (self.carry.keys() ^ other.carry.keys()) - _OPTIONAL or self.shape != other.shape:
            raise ValueError("belief must be of the same kind and size as the stream's, and from the same sensors")

        def joined(ours: Arrays, theirs: Arrays, like: Arrays) -> Arrays:
            arrays = {name: np.zeros((self.count + other.count, *x.shape[1:]), x.dtype) for name, x in like.items()}
            for name, both in arrays.items():
                for part, source in zip(np.split(both, [self.count]), (ours, theirs)):
                    if name in source and source[name].shape == part.shape:
                        part[...] = source[name]
            return arrays

        carry = max(self.carry, other.carry, key=len)
        return State.of(joined(self.carry, other.carry, carry), joined(self.results, other.results, self.results))

    @property
    def shape(self) -> tuple[int, ...] | None:
        """That of a track's mean."""
        return dict(self.form.results).get("mean")
