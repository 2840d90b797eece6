"""Spaces in which a state or an observation can lie."""

from .base import Manifold
from .euclidean import Euclidean
from .frame import Frame
from .product import Product
from .rotations import SE3, SO3
from .sphere import Sphere

__all__ = ["SE3", "SO3", "Euclidean", "Frame", "Manifold", "Product", "Sphere"]
