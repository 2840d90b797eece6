"""An update rule whose gain comes from a recurrent network."""

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from .._checks import check_count
from .._maths.rules.measurement import Correction, Measurement
from .._maths.rules.updates import UpdateRule


class LearnedGain(UpdateRule):
    """A rule with memory, in which a GRU gives the gain, as in KalmanNet (Revach et al., 2022).

    The network corrects Kalman's gain, so before training this is `GaussianUpdate`. It reads the innovation, the last
    correction, the prediction's move and Kalman's gain, each in the filter's own standard deviations, so it suits any
    units. The covariance is that of the gain under the filter's `Q` and `R`. Train it on the error of the mean; `fit`
    leaves it alone.

    Args:
        n: The size of the state's mean, which on `SO3` is 4.
        m: The size of an observation.
        hidden: The size of the GRU.

    Example:
        ```python
        import torch
        from torchfilter import KalmanFilter, LearnedGain

        layer = KalmanFilter(torch.eye(2), torch.eye(2), 0.1, 1.0, update=LearnedGain(2, 2))
        truth, readings = layer.simulate(steps=50, batch=8)
        (layer(readings).mean - truth).square().mean().backward()
        ```
    """

    def __init__(self, n: int, m: int, hidden: int = 32) -> None:
        super().__init__()
        self.n, self.m, self.hidden = check_count("n", n), check_count("m", m), check_count("hidden", hidden)
        self.encoder = nn.Linear(2 * n + m + n * m, hidden)
        self.cell = nn.GRUCell(hidden, hidden)
        self.head = nn.Linear(hidden, n * m)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def initial_memory(self) -> Tensor:
        """The GRU's state, the last correction, the last prediction, and whether there has been one."""
        return self.head.bias.new_zeros(self.hidden + 2 * self.n + 1)

    def forward(self, measurement: Measurement) -> tuple[Correction, Tensor]:
        mean, memory, n, m = measurement.mean, measurement.memory, self.n, self.m
        if memory is None or (mean.shape[-1], measurement.expected.shape[-1]) != (n, m):
            sizes = f"{mean.shape[-1]} and {measurement.expected.shape[-1]}"
            raise ValueError(f"LearnedGain({n}, {m}) is used with states and observations of sizes {sizes}")
        state, last_shift, last_mean, has_begun = memory.split([self.hidden, n, n, 1], -1)
        kalman, innovation = measurement.kalman_gain(), measurement.innovation
        spreads, surprises = _deviations(measurement.covariance), _deviations(measurement.innovation_covariance)
        # On a manifold, the tangent coordinates are fewer than the point's, and the places left over stay zero.
        rows, columns = kalman.shape[-2:]
        units = spreads.unsqueeze(-1) / surprises.unsqueeze(-2)
        move = has_begun * (mean - last_mean) / (spreads if rows == n else spreads.mean(-1, keepdim=True))
        gain = _padded(kalman / units, n, m).flatten(-2).expand(len(mean), -1)
        features = _compressed(torch.cat([_padded(innovation / surprises, m), last_shift, move, gain], -1))
        state = self._next_state(_apply(self.encoder, features).tanh(), state)
        change = _apply(self.head, state).unflatten(-1, (n, m))[..., :rows, :columns]
        correction = measurement.correction(kalman + change * units)
        shift = _padded(correction.shift / spreads, n)
        return correction, torch.cat([state, shift, mean, torch.ones_like(has_begun)], -1)

    def _next_state(self, features: Tensor, state: Tensor) -> Tensor:
        cell = self.cell
        weights = (x.to(state.dtype) for x in (cell.weight_ih, cell.weight_hh, cell.bias_ih, cell.bias_hh))
        return torch.gru_cell(features, state, *weights)


def _apply(layer: nn.Linear, features: Tensor) -> Tensor:
    """A filter computes in the dtype of its data."""
    return linear(features, layer.weight.to(features.dtype), layer.bias.to(features.dtype))


def _padded(tensor: Tensor, *sizes: int) -> Tensor:
    """Its last axes are filled up with zeros to these sizes."""
    margins = [margin for old, new in zip(tensor.shape[::-1], sizes[::-1]) for margin in (0, new - old)]
    return pad(tensor, margins) if any(margins) else tensor


def _deviations(covariance: Tensor) -> Tensor:
    variances = covariance.diagonal(0, -2, -1)
    return torch.where(variances > 0, variances, 1.0).sqrt()


def _compressed(features: Tensor) -> Tensor:
    """Linear near zero and logarithmic far out, so that no outlier swamps the network."""
    signs = 1 - 2 * (features < 0).to(features.dtype)
    return signs * (1 + signs * features).log()
