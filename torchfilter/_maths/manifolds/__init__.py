"""Spaces in which a state or an observation can lie."""

from .base import Manifold
from .euclidean import Euclidean
from .frame import Frame
from .product import Product
from .sphere import Sphere

__all__ = ["Euclidean", "Frame", "Manifold", "Product", "Sphere"]
