import pytest
import torch
from torch import nn

import torchfilter as tf
from tests.zoo import close


@pytest.mark.parametrize(("squared", "expected"), [(False, 8), (True, 64)])
def test_the_worked_example(squared, expected):
    assert tf.MulticlassSVMLoss(10, squared)(torch.tensor([13.0, -7, 11]), torch.tensor(0)) == expected


@pytest.mark.parametrize("squared", [False, True])
@pytest.mark.parametrize("reduction", ["none", "sum", "mean"])
def test_it_is_multi_margin_loss_times_the_classes(squared, reduction):
    scores, target = torch.randn(9, 4, requires_grad=True), torch.randint(4, (9,))
    weight = None if reduction == "mean" else torch.rand(4)
    ours = tf.multiclass_svm_loss(scores, target, 0.7, squared, weight, reduction=reduction)
    theirs = 4 * nn.MultiMarginLoss(1 + squared, 0.7, weight, reduction=reduction)(scores, target)
    close(*((loss, torch.autograd.grad(loss.sum(), scores)) for loss in (ours, theirs)))


def test_extra_axes_weights_and_ignored_targets_follow_cross_entropy():
    scores, target, weight = torch.randn(3, 4, 5, 2), torch.randint(4, (3, 5, 2)), torch.rand(4)
    target[0, :3] = -100
    by_class = [tf.multiclass_svm_loss(scores, torch.full_like(target, k), reduction="none") for k in range(4)]
    flat = 4 * nn.functional.multi_margin_loss(scores[1, :, 2, 0], torch.tensor(3))
    close(by_class[3][1, 2, 0], flat)
    for reduction in ("none", "sum", "mean"):
        expected = nn.functional.nll_loss(-torch.stack(by_class, 1), target, weight, reduction=reduction)
        close(tf.MulticlassSVMLoss(weight=weight, reduction=reduction)(scores, target), expected)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_half_precision_and_masked_scores(dtype):
    scores = torch.tensor([[0, 299, -torch.inf], [-torch.inf] * 3, [9, 0, 0]], dtype=dtype, requires_grad=True)
    loss = tf.multiclass_svm_loss(scores, torch.tensor([0, -100, 0]), squared=True)
    loss.backward()
    assert loss.dtype == dtype and loss.item() == pytest.approx(45_000, rel=0.01)
    close(scores.grad.float(), [[-300, 300, 0], [0, 0, 0], [0, 0, 0]], 0.01)


def test_nothing_counted_is_zero_and_nan_is_not_hidden():
    assert tf.multiclass_svm_loss(torch.randn(2, 3), torch.tensor([-100, -100])) == 0
    assert tf.multiclass_svm_loss(torch.tensor([[0, torch.nan]]), torch.tensor([0])).isnan()


@pytest.mark.parametrize(
    ("target", "message"), [([0, 4], "target 4"), ([-1, 0], "target -1"), ([0], "target"), ([0.0, 1.0], "target")]
)
def test_an_invalid_target_is_named(target, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tf.MulticlassSVMLoss()(torch.zeros(2, 4), torch.tensor(target))


def test_penalties():
    weights = torch.tensor([[3.0, -4.0]])
    assert (tf.l1_penalty(weights), tf.l2_penalty([weights, weights])) == (7, 50)
