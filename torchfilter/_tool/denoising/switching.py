"""The filter over all paces and states of the sensor, whose likelihood is the one that is fitted; and its smoother.

The paces interact as an IMM's modes do. But an IMM would also merge "that was an outlier" with "that was a jump" into
one vague belief. So each pace has two beliefs, one that used the last reading and one that did not, and the next
reading chooses between them.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Generic

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from typing_extensions import NamedTuple

from ..._engine.driver import scan
from ..._engine.products import dot, outer, symmetrize
from ..._engine.recurrence import Description, Input, Layout, Recurrence
from ..._engine.trees import Leaf, map_tree, present
from ..._maths.linalg import joseph, zero_unless
from .dynamics import Dynamics, ModelShape, as_table
from .model import Numbers
from .series import Series

# Faults and jumps are at least this many standard deviations wide, or they would serve as the noise's own tails.
_LEAST_WIDTH = 5.0
_TINY = 1e-200
# A mean and a covariance.
_Moments = tuple[Tensor, Tensor]


class _Rows(NamedTuple, Generic[Leaf]):
    # The reading, or NaN.
    value: Leaf
    dt: Leaf
    # Where it is not NaN, the trend is forgotten and the level is near this value.
    restart: Leaf
    # 0 where the reading is known to be sound, and otherwise 1.
    suspect: Leaf


class _SwitchingInputs(NamedTuple, Generic[Leaf]):
    """`Input`s on their way to `scan`, and tensors in a step."""

    rows: _Rows[Leaf]
    # Each model's numbers.
    table: Leaf
    record: Leaf | None = None


class _PaceBeliefs(NamedTuple):
    """`[batch, ..., paces]`, and then the state's axes."""

    # Given that the last reading was sound, and that it was not.
    mean: Tensor
    covariance: Tensor
    # That it was sound, a lone spike, or part of a failure.
    chances: Tensor
    # If it was sound, the chance that it jumped; and its squared error.
    jumped: Tensor
    last_square: Tensor


class _SwitchingResults(NamedTuple):
    log_likelihood: Tensor | None = None
    # For the smoother: the chances before the reading, and its densities.
    record: Tensor | None = None
    # The causal estimate, its variance, and the chance that the reading is sound.
    estimate: Tensor | None = None
    # What the cycles were expected to add to the reading.
    cycles: Tensor | None = None
    # Given all readings, the chance of each pace, of a fault and of a jump.
    verdict: Tensor | None = None


class _Chains:
    """The chances with which the pace and the sensor move on, `[batch, 1]` or `[batch, paces]`."""

    def __init__(self, model: Dynamics) -> None:
        up, down, leap = (model[name][:, None] for name in ("up", "down", "leap"))
        spike, failure, recovery = (model[name][:, None] for name in ("spike", "failure", "recovery"))
        paces = model.shape.paces
        up, down = pad(up.expand(-1, paces - 1), (0, 1)), pad(down.expand(-1, paces - 1), (1, 0))
        self.stay = 1 / (1 + up + down + leap)
        self.up, self.down, self.leap = up * self.stay, down * self.stay, leap * self.stay / paces
        self.sound = 1 / (1 + spike + failure)
        self.spike, self.failure, self.recovery = spike * self.sound, failure * self.sound, recovery / (1 + recovery)
        # The faults of a sensor that has no failures never come in a row.
        self.repeats = failure > 0


def _merged(weights: Sequence[Tensor], means: Sequence[Tensor], covariances: Sequence[Tensor]) -> _Moments:
    """The one Gaussian with a mixture's mean and covariance."""
    inverse = 1 / (sum(weights[1:], weights[0]) + _TINY**1.5)
    shares = [(weight * inverse).unsqueeze(-1) for weight in weights]
    mean = torch.stack([share * own for share, own in zip(shares, means)]).sum(0)
    parts = [share.unsqueeze(-1) * own for share, own in zip(shares, covariances)]
    if len(means) == 2:
        parts.append(outer(shares[0] * shares[1] * (means[0] - means[1]), means[0] - means[1]))
    else:
        parts += [outer(share * (own - mean), own - mean) for share, own in zip(shares, means)]
    return mean, symmetrize(sum(parts[1:], parts[0]))


def _cauchy(square: Tensor, squared_width: Tensor) -> Tensor:
    return squared_width.sqrt() / (math.pi * (squared_width + square))


def _either(condition: Tensor, chosen: Tensor, otherwise: Tensor) -> Tensor:
    return torch.where(condition.reshape(-1, *(1,) * (otherwise.ndim - 1)), chosen, otherwise)


class _SwitchingFilter(Recurrence[_SwitchingInputs, _PaceBeliefs, _SwitchingResults, _SwitchingResults]):
    carry_type, results_type, dtype = _PaceBeliefs, _SwitchingResults, torch.float64

    def __init__(self, shape: ModelShape, wanted: str) -> None:
        self.shape, self.wanted = shape, wanted

    def describe(self) -> Description:
        return Description(("denoise", *self.shape, self.wanted), [])

    def prepare(self, inputs: _SwitchingInputs, batch: int) -> tuple[_PaceBeliefs, _SwitchingInputs]:
        mean = inputs.table.new_zeros(batch, 2, self.shape.paces, self.shape.trend + 2 * self.shape.cycles)
        chances, zeros = mean.new_ones(batch, 3, self.shape.paces), mean[:, 0, :, 0]
        return _PaceBeliefs(mean, torch.diag_embed(mean), chances, zeros, zeros), inputs

    def step(self, carry: _PaceBeliefs, inputs: _SwitchingInputs) -> tuple[_PaceBeliefs, _SwitchingResults]:
        rows, model = inputs.rows, Dynamics(inputs.table, self.shape)
        prior, chains, seen = self.predicted(carry, rows, model), _Chains(model), rows.value == rows.value
        noise = model["noise"][:, None] + model.paces() * model["paced_noise"][:, None]
        value = torch.where(seen, rows.value, 0.0)[:, None, None]
        sound, jump, fault = densities = self.densities(prior, value, noise, model, rows.suspect)

        was_sound, was_spike, was_failing = prior.chances.unbind(1)
        recovers = was_spike * chains.sound + was_failing * chains.recovery
        turns_sound = torch.stack([was_sound * chains.sound, recovers], 1)
        turns_faulty = torch.stack([was_sound, was_spike * chains.repeats], 1) * fault
        goes_on = was_failing * (1 - chains.recovery) * fault[:, 1]
        used, new_faults = turns_sound * sound, turns_faulty.sum(1)
        chances = torch.stack([used.sum(1), new_faults * chains.spike, new_faults * chains.failure + goes_on], 1)
        likelihood = chances.sum((1, 2)) + _TINY
        chances, jumped = chances / likelihood[:, None, None], (turns_sound * jump).sum(1) / (used.sum(1) + _TINY)

        sources = prior.mean.unbind(1), prior.covariance.unbind(1)
        unused = turns_faulty * (1 - chains.sound[:, None])
        ignoring = _merged([unused[:, 0], unused[:, 1] + goes_on], *sources)
        using, square = self.updated(*_merged(used.unbind(1), *sources), value, noise, jumped, model.readout)

        def after_reading(using: _Moments, chances: Tensor) -> _PaceBeliefs:
            mean, covariance = (torch.stack(pair, 1) for pair in zip(using, ignoring))
            return map_tree(partial(_either, seen), _PaceBeliefs(mean, covariance, chances, jumped, square), prior)

        if self.wanted == "log_likelihood":
            results = _SwitchingResults(log_likelihood=torch.where(seen, likelihood.log(), 0.0))
        else:
            parts = (prior.mean * model.readout * model.cycle_entries).sum(-1)
            cycles = (parts[:, 0] * was_sound + parts[:, 1] * (was_spike + was_failing)).sum(-1, True)
            record = torch.cat([prior.chances, *densities], 1) if self.wanted == "record" else None
            estimate = self.estimate(after_reading(using, chances), model.readout) if record is None else None
            results = _SwitchingResults(record=record, estimate=estimate, cycles=cycles)

        # The pace moves on after a sound reading, and at no other time.
        moved = chances[:, 0] + _TINY
        if self.shape.paces > 1:
            moved, using = self.mixed(moved, *using, chains)
        return after_reading(using, torch.cat([moved[:, None], chances[:, 1:]], 1)), results

    @staticmethod
    def predicted(carry: _PaceBeliefs, rows: _Rows, model: Dynamics) -> _PaceBeliefs:
        motion, restarts = model.transition(rows.dt)[:, None, None], rows.restart == rows.restart
        paced = model.paces()[..., None, None] * model.process_noise(rows.dt, "paced_")[:, None]
        # As sums of products, since a kernel would not unroll a `matmul` of this size, and so not skip its zeros.
        half = (motion[..., None] * carry.covariance[..., None, :, :]).sum(-2)
        moved = (half[..., None, :] * motion[..., None, :, :]).sum(-1)
        covariance = symmetrize(moved + (model.process_noise(rows.dt)[:, None] + paced)[:, None])
        mean = (motion * carry.mean[..., None, :]).sum(-1)
        # Only the cycles outlast a long gap.
        kept = ~restarts[:, None] | ((rows.dt[:, None] > 0) & (model.cycle_entries > 0))
        first = model.first_covariance() * ~kept[..., None]
        mean = torch.where(kept[:, None, None], mean, pad(rows.restart[:, None, None, None], (0, kept.shape[1] - 1)))
        covariance = symmetrize(zero_unless(covariance, kept[:, None, None], first[:, None, None]))
        chances = _either(restarts, motion.new_tensor([[1 / model.shape.paces], [0], [0]]), carry.chances)
        jumped, last_square = (_either(restarts, motion.new_zeros(()), x) for x in (carry.jumped, carry.last_square))
        return _PaceBeliefs(mean, covariance, chances, jumped, last_square)

    @staticmethod
    def densities(prior: _PaceBeliefs, value: Tensor, noise: Tensor, model: Dynamics, suspect: Tensor) -> list[Tensor]:
        """Of the reading under each belief: if it is sound, the part of that which is a jump, and if it is faulty."""
        level, variance = _signal(prior, model.readout)
        square, variance = (value - level).square(), variance + noise[:, None]
        jump, again = (model[name][:, None, None] for name in ("jump", "jump_again"))
        jump_size, fault_size = (model[name][:, None, None] for name in ("jump_size", "fault_size"))
        # Each jump of a run is about as large as the last, so a run can follow an event of any size.
        again = pad(prior.jumped[:, None] * again / (1 + again), (0, 0, 0, 1))
        jumps = (1 - again) * jump * _cauchy(square, jump_size.square() + _LEAST_WIDTH**2 * variance)
        jumps = jumps + again * _cauchy(square, prior.last_square[:, None] + variance)
        precision = 1 / variance
        gaussian = (-0.5 * square * precision).exp() * (precision / math.tau).sqrt()
        fault = suspect[:, None, None] * _cauchy(square, fault_size.square() + _LEAST_WIDTH**2 * variance)
        return [((1 - again) * gaussian + jumps) / (1 + jump), jumps / (1 + jump), fault]

    @staticmethod
    def updated(
        mean: Tensor, covariance: Tensor, value: Tensor, noise: Tensor, jumped: Tensor, readout: Tensor
    ) -> tuple[_Moments, Tensor]:
        """Kalman's update, mixed with that of a jump, whose gain moves just the level; and the squared error."""
        cross, error, jumped = (covariance * readout).sum(-1), value - dot(mean, readout), jumped.unsqueeze(-1)
        variance = dot(cross, readout).clamp(min=0) + noise.unsqueeze(-1)
        kalman = cross * (1 / variance)
        apart = pad(readout[:1], (0, len(readout) - 1)) - kalman
        gain = kalman + jumped * apart
        covariance = joseph(covariance, gain[..., None], readout[None], cross[..., None], noise[..., None, None])
        doubt = outer(jumped * (1 - jumped) * (variance + error.square()) * apart, apart)
        return (mean + gain * error, symmetrize(covariance + doubt)), error.square()[..., 0]

    @staticmethod
    def mixed(chances: Tensor, mean: Tensor, covariance: Tensor, chains: _Chains) -> tuple[Tensor, _Moments]:
        """Each pace's chance and belief, from its own, its neighbours' and the pool of all."""
        leaps = chances * chains.leap
        weights = [chances * chains.stay, (chances * chains.up).roll(1, 1), (chances * chains.down).roll(-1, 1)]
        weights.append(leaps.sum(1, keepdim=True).expand_as(leaps))
        pool = _merged(leaps.unbind(1), mean.unbind(1), covariance.unbind(1))
        sources = [[x, x.roll(1, 1), x.roll(-1, 1), pooled[:, None]] for x, pooled in zip((mean, covariance), pool)]
        return torch.stack(weights).sum(0), _merged(weights, *sources)

    @staticmethod
    def estimate(beliefs: _PaceBeliefs, readout: Tensor) -> Tensor:
        """It follows the likelier of a sound and a faulty sensor, and its variance allows for both."""
        level, variance = _signal(beliefs, readout)
        chances = torch.stack([beliefs.chances[:, 0], beliefs.chances[:, 1] + beliefs.chances[:, 2]], 1)
        each, sound = (chances * level).sum(-1) / (chances.sum(-1) + _TINY), chances[:, 0].sum(-1)
        likelier = torch.where(sound > 0.5, each[:, 0], each[:, 1])
        spread = (chances * (variance + (level - likelier[:, None, None]).square())).sum((1, 2))
        return torch.stack([likelier, spread, sound], -1)


def _signal(beliefs: _PaceBeliefs, readout: Tensor) -> _Moments:
    return (beliefs.mean * readout).sum(-1), ((beliefs.covariance * readout).sum(-1) * readout).sum(-1).clamp(min=0)


class _Hindsight(NamedTuple):
    """The likelihood of the later readings, up to a factor, in the shape of the chances."""

    likelihood: Tensor


class _SwitchingSmoother(Recurrence[_SwitchingInputs, _Hindsight, _SwitchingResults, _SwitchingResults]):
    """A hidden Markov model's backward pass, over the densities that the filter recorded."""

    carry_type, results_type, dtype, reverse = _Hindsight, _SwitchingResults, torch.float64, True

    def __init__(self, shape: ModelShape) -> None:
        self.shape = shape

    def describe(self) -> Description:
        return Description(("denoise backwards", *self.shape), [])

    def prepare(self, inputs: _SwitchingInputs, batch: int) -> tuple[_Hindsight, _SwitchingInputs]:
        return _Hindsight(inputs.table.new_ones(batch, 3, self.shape.paces)), inputs

    def step(self, carry: _Hindsight, inputs: _SwitchingInputs) -> tuple[_Hindsight, _SwitchingResults]:
        chains = _Chains(Dynamics(inputs.table, self.shape))
        chances, sound, jump, fault = present(inputs.record).split([3, 2, 2, 2], 1)
        moved, if_spike, if_failing = carry.likelihood.unbind(1)
        if_sound = chains.stay * moved + chains.up * moved.roll(-1, 1) + chains.down * moved.roll(1, 1)
        if_sound = if_sound + chains.leap * moved.sum(1, keepdim=True)
        if_new = chains.spike * if_spike + chains.failure * if_failing
        if_sound = torch.stack([chains.sound, chains.sound, chains.recovery], 1) * if_sound[:, None]
        if_faulty = torch.stack([if_new, if_new * chains.repeats, (1 - chains.recovery) * if_failing], 1)
        # A spike and a failure share a belief, and so its densities.
        sound, jump, fault = (torch.cat([each, each[:, 1:]], 1) for each in (sound, jump, fault))
        likelihood = sound * if_sound + fault * if_faulty
        paces = (chances * likelihood).sum(1)
        events = torch.stack([(chances * each).sum((1, 2)) for each in (fault * if_faulty, jump * if_sound)], -1)
        verdict = torch.cat([paces, events], -1) / (paces.sum(-1, keepdim=True) + _TINY**1.5)
        likelihood = (likelihood + _TINY) / (likelihood.sum((1, 2), keepdim=True) + _TINY) + _TINY**0.5
        # Rows without a reading come only as padding, after the last.
        is_first = (inputs.rows.restart == inputs.rows.restart) | (inputs.rows.value != inputs.rows.value)
        earlier = _Hindsight(_either(is_first, likelihood.new_ones(()), likelihood))
        return earlier, _SwitchingResults(verdict=verdict)


def _run(wanted: str, stretches: Sequence[Series], models: Sequence[Numbers]) -> _SwitchingResults:
    """One stretch, or one model, serves the whole batch."""
    steps, (table, shape) = max(map(len, stretches)), as_table(models)
    columns = np.full((len(_Rows._fields), len(stretches), steps), np.reshape([np.nan, 0, np.nan, 1], (-1, 1, 1)))
    for own, series in zip(columns.swapaxes(0, 1), stretches):
        restarts = series.track_starts() | ((series.long_gaps() > 0) & np.isfinite(series.values))
        levels = series.first_levels(restarts, causal=wanted == "estimate")
        own[:, : len(series)] = series.values, series.time_steps(), levels, series.suspect
    rows = _Rows(*(Input(torch.from_numpy(column), (), len(stretches), timed=True) for column in columns))
    inputs = _SwitchingInputs(rows, Input(table, (table.shape[1],), len(models)))
    layout = Layout(max(len(stretches), len(models)), steps)
    outputs = scan(_SwitchingFilter(shape, wanted), inputs, layout, "auto").results
    if wanted != "record":
        return outputs
    inputs = inputs._replace(record=layout.as_input(present(outputs.record), timed=True))
    return outputs._replace(verdict=scan(_SwitchingSmoother(shape), inputs, layout, "auto").results.verdict)


def log_likelihoods(readings: Series, models: Sequence[Numbers]) -> np.ndarray:
    """`[models, readings]`: of each reading, given those before it."""
    return np.asarray(_run("log_likelihood", [readings], models).log_likelihood)


def filtered(stretches: Sequence[Series], numbers: Numbers) -> np.ndarray:
    """`[stretches, rows, 4]`: the causal estimate, its variance, the trust in the reading, and the cycles."""
    outputs = _run("estimate", stretches, [numbers])
    return np.concatenate([present(outputs.estimate), present(outputs.cycles)], -1)


def verdicts(stretches: Sequence[Series], numbers: Numbers) -> np.ndarray:
    """`[stretches, readings, paces + 3]`: the chance of each pace, of a fault and of a jump; and the cycles."""
    outputs = _run("record", stretches, [numbers])
    return np.concatenate([present(outputs.verdict), present(outputs.cycles)], -1)
