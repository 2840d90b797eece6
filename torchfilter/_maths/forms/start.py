"""The belief that a run starts from, in the form that it will carry."""

import math

import torch
from torch import Tensor

from ..._engine.factors import semidefinite_root
from ..._engine.products import diagonal, symmetric_part
from ..._engine.trees import present
from ..linalg import is_covariance, sandwich, zero_unless
from ..manifolds import Frame, Manifold
from ..tensors import Carry, Inputs
from .directions import first_of, swap_with_first


def first_carry(states: Manifold, inputs: Inputs[Tensor], batch: int, square_root: bool, unknown_start: bool) -> Carry:
    mean = present(inputs.mean)[:, 0]
    valid, unknown = states._contains(mean), None if inputs.unknown is None else inputs.unknown[:, 0]
    if inputs.factor is not None:
        carry = Carry(mean, None, inputs.factor[:, 0], unknown)
    else:
        covariance = present(inputs.covariance)[:, 0]
        if unknown_start:
            known = diagonal(covariance) != math.inf
            covariance, axes = zero_unless(covariance, known), (~known).to(mean.dtype)
            # A first column of zeros would say that a reading has been spent.
            unknown = axes.unsqueeze(-1) * swap_with_first(first_of(axes))
        valid = valid & is_tangent_covariance(states, mean, covariance).unsqueeze(-1)
        carry = Carry(mean, symmetric_part(covariance), None, unknown)
        if square_root:
            frame = Frame(states, states.project(mean))
            factor = frame.embed_factor(semidefinite_root(frame.reduce(symmetric_part(covariance))))
            carry = Carry(mean, None, factor, unknown)
    mean = torch.where(valid, states.project(mean), math.nan).expand(batch, -1)
    return carry._replace(mean=mean)


def is_tangent_covariance(manifold: Manifold, mean: Tensor, covariance: Tensor) -> Tensor:
    if manifold._flat:
        return is_covariance(covariance)
    return is_covariance(sandwich(manifold.basis(manifold.project(mean)).mT, covariance))
