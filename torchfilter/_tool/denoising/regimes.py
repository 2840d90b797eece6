"""The likeliest sequence of regimes: Viterbi's search, in which each regime's best path keeps a Kalman filter.

An IMM would merge "that was an outlier" with "that was a jump" into one vague belief. Here both live until later
readings decide.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._engine.products import dot, matvec, outer
from .dynamics import Belief, Given, Numbers, Pass, Rows, readout

# What the sensor is doing. A shifted one reads the signal plus an offset, which either goes away or was a real jump.
SOUND, SPIKE, FAILING, SHIFTED, SHIFTED_SPIKE = range(5)
# The negative logarithms of the chances of a spike, of another after it, of a failure's start and end, of a shift,
# and of a sharp turn.
_SPIKE, _AGAIN, _FAILURE, _RECOVERY, _SHIFT, _TURN = 3.5, 2.5, 7.0, 3.0, 6.5, 7.0
# The factors on the trend's diffusion among which it switches, and the cost of a switch by one and by each more.
PACES = (0.0, 1e-5, 1e-3, 3e-2, 1.0, 3e1, 1e3)
_SWITCH, _FURTHER = 3.5, 0.7
# A shift begins and ends with a step of at least this many standard deviations. What fades in or out is the signal.
_EDGE = 3.0
_NEVER = -1e12


class _Paths(NamedTuple):
    """The regimes are the second axis. `age` counts a shift's readings, and `support` those before it."""

    mean: Any
    covariance: Any
    score: Any
    age: Any = None
    support: Any = None


class _Choices(NamedTuple):
    # For each regime, the move by which its best path came.
    move: Any
    gain: Any
    # The causal estimate over all regimes, its variance, and the chance that it used the reading.
    estimate: Any = None


def _best(scores: Sequence[Tensor], values: Sequence[Sequence[Tensor]]) -> tuple[Tensor, list[Tensor]]:
    """The highest of `[batch]` scores, and the `[batch, ...]` values that go with it."""
    top, chosen = scores[0], list(values[0])
    for score, own in zip(scores[1:], values[1:]):
        better = score > top
        top = torch.where(better, score, top)
        chosen = [torch.where(better.reshape(-1, *(1,) * (new.ndim - 1)), new, old) for new, old in zip(own, chosen)]
    return top, chosen


class _Search(Pass):
    Carry, Results = _Paths, _Choices
    totals = ("gain",)
    regimes: int
    extra_entries = 0

    def prepare(self, inputs: Given, batch: int) -> tuple[Any, Any]:
        size = inputs.numbers.first_variances.shape[-1] + self.extra_entries
        zeros = inputs.numbers.diffusions.new_zeros(batch, self.regimes, size)
        counts = (zeros[..., 0],) * 2 * self.extra_entries
        return _Paths(zeros, torch.diag_embed(zeros), zeros[..., 0], *counts), inputs

    def outcome(
        self, ends: Sequence[tuple[Tensor, ...]], moves: list[Tensor], estimates: Sequence[list[Tensor]] = ()
    ) -> tuple[Any, Any]:
        """Each of `ends` is one regime's part of `_Paths`."""
        paths = _Paths(*(torch.stack(torch.broadcast_tensors(*each), 1) for each in zip(*ends)))
        scores = torch.where(paths.score > _NEVER, paths.score, _NEVER)
        top, estimate = scores.amax(-1), None
        scores = scores - top.unsqueeze(-1)
        if estimates:
            chances = scores.softmax(-1)
            means, variances, used = (torch.stack(each, -1) for each in zip(*estimates))
            # A regime that followed an enormous reading has no chance, but may have overflowed.
            means, variances = (torch.where(chances > 0, each, 0.0) for each in (means, variances))
            mean = dot(chances, means)
            estimate = torch.cat([mean, dot(chances, variances + (means - mean).square()), dot(chances, used)], -1)
        return paths._replace(score=scores), _Choices(torch.stack(moves, -1), top, estimate)

    def likeliest(self, stretches: Sequence[Rows], numbers: Numbers) -> list[np.ndarray]:
        """For each stretch, the moves of its best path."""
        final, choices = self.run(stretches, [numbers])[:2]
        paths, sources = [], self.sources()
        for moves, regime, stretch in zip(
            choices.move.long().flatten(1).tolist(), final.score.argmax(-1).tolist(), stretches
        ):
            path = []
            for first in range(len(moves) - self.regimes, -1, -self.regimes):
                path.append(move := moves[first + regime])
                regime = sources[move]
            paths.append(np.array(path[::-1])[: len(stretch.value)])
        return paths

    def sources(self) -> list[int]:
        """The regime from which each move comes."""
        raise NotImplementedError


def _variance(belief: Belief, weights: Tensor) -> Tensor:
    return dot(matvec(belief.covariance, weights.expand_as(belief.mean)), weights)[..., 0]


class Move(NamedTuple):
    source: int
    target: int
    cost: float
    # It begins a new shift, which makes the last one a real jump.
    jumps: bool = False
    # The slope changes at once, by about its usual size.
    turns: bool = False


MOVES = (
    *(Move(source, SOUND, cost) for source, cost in enumerate((0.0, 0.0, _RECOVERY, _RECOVERY, _RECOVERY))),
    *(Move(source, SPIKE, cost) for source, cost in ((SOUND, _SPIKE), (SPIKE, _AGAIN), (SHIFTED, _RECOVERY + _SHIFT))),
    *(Move(source, FAILING, cost) for source, cost in ((SOUND, _FAILURE), (FAILING, 0.05), (SHIFTED, _FAILURE))),
    *(Move(source, SHIFTED, 0.0) for source in (SHIFTED, SHIFTED_SPIKE)),
    *(Move(source, SHIFTED, _SHIFT + _RECOVERY * (source == FAILING), jumps=True) for source in range(5)),
    *(Move(source, SHIFTED_SPIKE, cost) for source, cost in ((SHIFTED, _SPIKE), (SHIFTED_SPIKE, _AGAIN))),
    Move(SOUND, SOUND, _TURN, turns=True),
)
# Added to a move's number where the shift that it comes from has become a real jump.
COMMITTED = len(MOVES)


class Sensor(_Search):
    """Finds spikes, bursts and jumps. The state's last entry is the offset of a shifted sensor."""

    regimes, extra_entries = 5, 1

    def sources(self) -> list[int]:
        return [move.source for move in MOVES] * 2

    def step(self, carry: _Paths, inputs: Given) -> tuple[Any, Any]:
        rows, numbers = inputs
        noise, surprise, least_jump, longest_burst, patience, usual_rate = numbers.scalars.unbind(-1)
        signal, seen, restarts = (
            torch.nn.functional.pad(readout(numbers), (0, 1)),
            rows.value == rows.value,
            rows.restart == rows.restart,
        )
        offset, level, slope = torch.eye(len(signal), dtype=signal.dtype)[[-1, 0, 1]]
        priors = [
            Belief(carry.mean[:, k], carry.covariance[:, k]).predicted(numbers, rows, rows.pace) for k in range(5)
        ]
        order = numbers.diffusions.shape[-1]
        kick = usual_rate.unsqueeze(-1) * (rows.dt.unsqueeze(-1) * level + slope) * (order > 1)
        priors.append(Belief(priors[SOUND].mean, priors[SOUND].covariance + outer(kick, kick)))

        def judged(prior: Belief, weights: Tensor) -> tuple[Tensor, ...]:
            """The reading's error; its log-density if it is sound and if it is wild; and whether it stands out."""
            error = torch.where(seen, rows.value - dot(prior.mean, weights)[..., 0], 0.0)
            variance = _variance(prior, weights).clamp(min=0) + noise
            width = surprise.square() + variance
            sound = -0.5 * (error.square() / variance + (math.tau * variance).log())
            wild = -(math.pi * (width + error.square()) * width.rsqrt()).log()
            return error, sound, wild, error.square() > _EDGE**2 * variance

        plain = [judged(prior, signal) for prior in priors]
        shifted = plain[:SHIFTED] + [judged(prior, signal + offset) for prior in priors[SHIFTED:-1]] + plain[-1:]
        ends, numbered, estimates = [], [], []
        for target in range(5):
            scores, values = [], []
            for number, move in enumerate(MOVES):
                if move.target != target:
                    continue
                prior = -1 if move.turns else move.source
                was_shifted, is_shifted = move.source >= SHIFTED, target >= SHIFTED
                age, support = (torch.where(restarts, 0.0, x[:, move.source]) for x in (carry.age, carry.support))
                # A shift that ends in a failure, or in another shift, or that outlasts any burst, was a real jump.
                commits = (
                    (age >= longest_burst) | (move.jumps or target == FAILING)
                    if was_shifted
                    else torch.zeros_like(seen)
                )
                commits = commits.expand_as(age)
                continued = commits | is_shifted
                error, sound, wild = (torch.where(continued, a, b) for a, b in zip(shifted[prior][:3], plain[prior]))
                density = sound if target in (SOUND, SHIFTED) and not move.jumps else wild
                cost = torch.where(commits, 0.0, torch.full_like(age, move.cost)) if target == SOUND else move.cost
                score = torch.where(
                    seen, density - cost, 0.0 if move.source == target and not (move.jumps or move.turns) else _NEVER
                )
                if move.jumps:
                    score = torch.where((error.abs() > least_jump) & shifted[move.source][3] & ~restarts, score, _NEVER)
                elif is_shifted:
                    score = torch.where(commits | restarts, _NEVER, score)
                elif was_shifted:
                    score = torch.where(commits | shifted[move.source][3] | restarts, score, _NEVER)
                scores.append(carry.score[:, move.source] + score)
                size = error.square() + surprise.square() if move.jumps else torch.zeros_like(error)
                counts = (0 * age, support + age) if move.jumps or not is_shifted else (age, support)
                values.append(
                    [
                        *priors[prior],
                        commits.to(age.dtype),
                        size,
                        number + COMMITTED * commits.to(age.dtype),
                        *counts,
                    ]
                )
            score, (mean, covariance, commits, size, taken, age, support) = _best(scores, values)
            # The offset joins the level, or is dropped; unless the shift goes on.
            kept = (1 - commits) * (size == 0) if target >= SHIFTED else 0 * commits
            change = torch.diag_embed(1 - offset * (1 - kept.unsqueeze(-1))) + commits[:, None, None] * outer(
                level, offset
            )
            belief = Belief(
                matvec(change, mean), change @ covariance @ change.mT + size[:, None, None] * outer(offset, offset)
            )
            if target in (SOUND, SHIFTED):
                belief = belief.updated(signal + offset * (target == SHIFTED), rows.value, noise)[0]
            age, support = (age + seen, support) if target >= SHIFTED else (age, support + seen * (target == SOUND))
            ends.append((*belief, score, age, support))
            numbered.append(taken)
            # A shift no larger than one step at the signal's usual rate is more likely the signal.
            small = belief.mean[:, -1].abs() < usual_rate
            believed = ((age > torch.minimum(patience, support)) | small) & (target >= SHIFTED)
            weights = signal + offset * believed.unsqueeze(-1)
            used = (believed if target == SHIFTED else torch.full_like(believed, target == SOUND)).to(age.dtype)
            estimates.append([dot(belief.mean, weights)[..., 0], _variance(belief, weights), used])
        return self.outcome(ends, numbered, estimates)


class CausalSensor(Sensor):
    """No path is traced back, so a track need not inherit the scores with which the last one ended."""

    def step(self, carry: _Paths, inputs: Given) -> tuple[Any, Any]:
        restarts = (inputs.rows.restart == inputs.rows.restart).unsqueeze(-1)
        return super().step(carry._replace(score=torch.where(restarts, 0.0, carry.score)), inputs)


class Pace(_Search):
    """Finds where the trend is quiet and where it moves, from readings that are all sound."""

    regimes = len(PACES)

    def sources(self) -> list[int]:
        return [source for source in range(self.regimes) for _ in PACES]

    def step(self, carry: _Paths, inputs: Given) -> tuple[Any, Any]:
        rows, numbers = inputs
        weights, ends, moves = readout(numbers), [], []
        for target, pace in enumerate(PACES):
            costs = [
                (source != target) * (_SWITCH + _FURTHER * (abs(source - target) - 1)) for source in range(self.regimes)
            ]
            values = [
                [
                    carry.mean[:, source],
                    carry.covariance[:, source],
                    torch.full_like(carry.score[:, 0], source * self.regimes + target),
                ]
                for source in range(self.regimes)
            ]
            score, (mean, covariance, move) = _best(
                [carry.score[:, source] - cost for source, cost in enumerate(costs)], values
            )
            prior = Belief(mean, covariance).predicted(numbers, rows, torch.full_like(rows.pace, pace))
            belief, square, log = prior.updated(weights, rows.value, numbers.scalars[:, 0])
            ends.append((*belief, score - 0.5 * (square + log)))
            moves.append(move)
        return self.outcome(ends, moves)
