"""The special functions of likelihoods, in the scalar operations that every target and derivative already has."""

import math

from .graph import Node

# From this argument on, these terms of Stirling's series reach float64's rounding.
_SHIFT = 8
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156, -3617 / 122400)


def lgamma(x: Node) -> Node:
    negative = x < 0
    direct = _lgamma_of_positive(negative.select(1 - x, x))
    # The distance to the nearest integer is exact, which `π x` is not.
    sine = (negative.select(x - x.apply("round"), 0.5) * math.pi).apply("sin")
    reflected = math.log(math.pi) - sine.apply("abs").apply("log") - direct
    return x.apply("abs").apply("eq", math.inf).select(math.inf, negative.select(reflected, direct))


def _lgamma_of_positive(x: Node) -> Node:
    """As a difference from the value at `_SHIFT + 1`, so that no large terms cancel near the zeros at 1 and 2."""
    small, anchor = x < _SHIFT, _SHIFT + 1
    shifted, excess, low = small.select(x + _SHIFT, x), small.select(x - 1, x - anchor), small.select(x, 1.0)
    rising = math.prod((low + k for k in range(1, _SHIFT)), start=low) / math.factorial(_SHIFT)
    leading = (anchor - 0.5) * (excess / anchor).apply("log1p") + excess * (shifted.apply("log") - 1)
    series = _stirling(shifted) - _stirling(x.graph.constant(anchor))
    return leading + series + small.select(-rising.apply("log"), math.lgamma(anchor))


def _stirling(x: Node) -> Node:
    inverse, total = 1 / x, x.graph.zero
    for coefficient in reversed(_STIRLING):
        total = total * (inverse * inverse) + coefficient
    return total * inverse


def xlogy(x: Node, y: Node) -> Node:
    """Where `x` is 0 and the logarithm is not finite, the result and its slope by `x` are 0, as in torch."""
    vanishes = x.apply("eq", 0.0).apply("and", (y <= 0).apply("or", y.apply("eq", math.inf)))
    return x * vanishes.select(0.0, y.apply("log"))
