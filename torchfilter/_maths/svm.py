"""The multiclass SVM loss, and the penalties that go with it."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from .._checks import check_choice, check_positive
from .._engine.tracing import can_inspect

_REDUCTIONS = ("none", "mean", "sum")


def multiclass_svm_loss(
    scores: Tensor,
    target: Tensor,
    margin: float = 1.0,
    squared: bool = False,
    weight: Tensor | None = None,
    ignore_index: int = -100,
    reduction: str = "mean",
) -> Tensor:
    """The functional form of `MulticlassSVMLoss`."""
    check_choice("reduction", reduction, _REDUCTIONS)
    margin = check_positive("margin", margin, or_zero=True)
    _check_arguments(scores, target, weight, ignore_index)
    axis = min(1, scores.ndim - 1)
    # Half precision overflows in the squares and the sums.
    wide = scores.movedim(axis, -1).to(torch.promote_types(scores.dtype, torch.float32))
    counted = target.long() != ignore_index
    classes = torch.where(counted, target, 0).long().unsqueeze(-1)
    rivals = (torch.arange(wide.shape[-1], device=wide.device) != classes) & counted.unsqueeze(-1) & ~wide.isneginf()
    hinges = torch.where(rivals, wide - wide.gather(-1, classes) + margin, 0.0).relu()
    weights = counted.to(wide.dtype)
    if weight is not None:
        weights = weights * weight.to(wide.dtype)[classes.squeeze(-1)]
    losses = (hinges.square() if squared else hinges).sum(-1) * weights
    if reduction != "none":
        losses = losses.sum()
    if reduction == "mean":
        total = weights.sum()
        losses = losses / torch.where(total == 0, 1.0, total)
    autocast = torch.amp.is_autocast_available(scores.device.type) and torch.is_autocast_enabled(scores.device.type)
    return losses if autocast else losses.to(scores.dtype)


def _check_arguments(scores: Tensor, target: Tensor, weight: Tensor | None, ignore_index: int) -> None:
    if not scores.is_floating_point() or scores.ndim == 0:
        raise TypeError(f"scores must be floats of shape [N, C, ...], got {scores.dtype} of {list(scores.shape)}")
    if target.is_floating_point() or target.is_complex() or target.dtype == torch.bool:
        raise TypeError(f"target must hold class indices, got {target.dtype}")
    shape, expected = list(scores.shape), list(scores.shape)
    classes = expected.pop(min(1, scores.ndim - 1))
    if list(target.shape) != expected:
        raise ValueError(f"target must have shape {expected} for scores of {shape}, got {list(target.shape)}")
    if weight is not None and weight.shape != (classes,):
        raise ValueError(f"weight must have shape [{classes}], got {list(weight.shape)}")
    if can_inspect(target):
        invalid = target[(target.long() != ignore_index) & ((target < 0) | (target.long() >= classes))]
        if len(invalid):
            raise ValueError(f"target {int(invalid[0])} is not one of the {classes} classes (0 to {classes - 1})")


class MulticlassSVMLoss(nn.Module):
    """The hinge loss `Σ_{j ≠ y} max(0, s_j − s_y + margin)`, by the conventions of `nn.CrossEntropyLoss`.

    It takes scores `[N, C]`, `[N, C, d1, ...]` or `[C]`, and targets of that shape without `C`. A score of `−inf` masks
    its class. It sums over classes, where `nn.MultiMarginLoss` averages.

    Args:
        margin: By how much the true class must win.
        squared: Whether each term is squared (the L2-SVM).
        weight: `[C]`; a sample is weighted by its true class.
        ignore_index: A target that counts for nothing.
        reduction: `"none"`, `"sum"` or `"mean"`. The mean divides by the counted samples' weights, and is 0 if there
            are none.

    Example:
        ```python
        import torch
        from torchfilter import MulticlassSVMLoss

        assert MulticlassSVMLoss(margin=10)(torch.tensor([[13.0, -7.0, 11.0]]), torch.tensor([0])) == 8
        ```
    """

    weight: Tensor | None

    def __init__(
        self,
        margin: float = 1.0,
        squared: bool = False,
        weight: Tensor | None = None,
        ignore_index: int = -100,
        reduction: str = "mean",
    ) -> None:
        super().__init__()
        self.margin, self.squared = check_positive("margin", margin, or_zero=True), squared
        self.ignore_index, self.reduction = ignore_index, check_choice("reduction", reduction, _REDUCTIONS)
        self.register_buffer("weight", weight)

    def forward(self, scores: Tensor, target: Tensor) -> Tensor:
        return multiclass_svm_loss(
            scores, target, self.margin, self.squared, self.weight, self.ignore_index, self.reduction
        )

    def extra_repr(self) -> str:
        return f"margin={self.margin}, squared={self.squared}, reduction={self.reduction!r}"


def l1_penalty(weights: Tensor | Iterable[Tensor]) -> Tensor:
    """`Σ |w|`, over a tensor or several."""
    return torch.stack([part.abs().sum() for part in _several(weights)]).sum()


def l2_penalty(weights: Tensor | Iterable[Tensor]) -> Tensor:
    """`Σ w²`, over a tensor or several."""
    return torch.stack([part.square().sum() for part in _several(weights)]).sum()


def _several(weights: Tensor | Iterable[Tensor]) -> Iterable[Tensor]:
    return [weights] if isinstance(weights, Tensor) else weights
