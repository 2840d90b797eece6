"""The belief that a run starts from, in the form that it will carry."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._engine.factors import semidefinite_root
from ..._engine.products import diagonal, identity, symmetric_part
from ..linalg import is_covariance, sandwich, zero_unless
from ..manifolds import Frame, Manifold
from ..tensors import Carry


def first_carry(states: Manifold, inputs: Any, batch: int, square_root: bool, unknown_start: bool) -> Carry:
    mean = inputs.mean[:, 0]
    valid = states._contains(mean)
    if inputs.factor is not None:
        carry = Carry(mean, None, inputs.factor[:, 0], None if inputs.unknown is None else inputs.unknown[:, 0])
    else:
        covariance, unknown, fresh = inputs.covariance[:, 0], None, None
        if unknown_start:
            known = diagonal(covariance) != math.inf
            covariance, fresh = zero_unless(covariance, known), torch.ones_like(mean[:1, :1])
            unknown = torch.where(known.unsqueeze(-1), 0.0, identity(states.size, mean))
        valid = valid & is_tangent_covariance(states, mean, covariance).unsqueeze(-1)
        carry = Carry(mean, symmetric_part(covariance))
        if square_root:
            frame = Frame(states, states.project(mean))
            factor = frame.embed_factor(semidefinite_root(frame.reduce(symmetric_part(covariance))))
            carry = Carry(mean, None, factor, unknown, fresh)
    mean = torch.where(valid, states.project(mean), math.nan).expand(batch, -1)
    return carry._replace(mean=mean)


def is_tangent_covariance(manifold: Manifold, mean: Tensor, covariance: Tensor) -> Tensor:
    if manifold._flat:
        return is_covariance(covariance)
    return is_covariance(sandwich(manifold.basis(manifold.project(mean)).mT, covariance))
