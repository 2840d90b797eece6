"""Every filter × every call × every condition: each cell agrees with something independent, or refuses as declared.

`make test` runs each cell on plain data. `make test-all` adds each condition by itself on the cheaper back end, and
several at once on the other. A filter that only pairs choices which others have meets them all at once, and only a few
filters are trained on both back ends. What they agree with:

- Kalman-type filters and the IMM: the equations in NumPy, one sequence at a time, to 1e-8 (2e-4 in float32).
- Particles: Kalman's filter on a linear model, within Monte Carlo error.
- An IMU's filters: a simulated truth, and each sequence run alone.
- `sample` and `simulate`: the reference's moments, within five standard errors.
- `fit` and `FilterModule`: the top and the slope of the reference's loss. Gradients: finite differences.
"""

import re
from copy import deepcopy
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback
from scipy.spatial.transform import Rotation

import torchfilter as tf
from tests.filters.subjects import DT, IMU_LENGTHS, LENGTHS, PAIRINGS, SUBJECTS, TRAINING, array
from tests.transcription import OneModel, by_sigma_points
from torchfilter.training import FilterModule, SequenceDataModule
from torchfilter.training._fitting import quiet_trainer

DRAWS, AHEAD = 4000, 2
# How far a value may be from its reference. A particle's is a few standard errors, and an IMU's is in radians.
EXACT, SINGLE, MONTE_CARLO, TRUTH = 1e-8, 2e-4, 0.06, 0.025


class Cell:
    """A filter, and its data under some conditions."""

    def __init__(self, name, conditions, backend):
        self.subject, self.conditions = SUBJECTS[name], conditions
        self.is_inertial, self.is_random = self.subject.reference is None, "particles" in self.subject.family
        self.dtype = torch.float32 if "float32" in conditions else torch.float64
        self.layer = self.subject.build().to(self.dtype)
        self.layer.backend = backend
        self.tolerance = MONTE_CARLO if self.is_random else SINGLE if "float32" in conditions else EXACT
        self.shape = () if "no batch" in conditions else (2, 2) if "two axes" in conditions else (4,)
        data = self.subject.data("time_steps" in conditions) if self.is_inertial else self.subject.data()
        if "time_steps" not in conditions:
            del data["time_steps"]
        if "gaps" in conditions:
            gappy = data.get("magnetometer", data["observations"])
            gappy[0, 1, 0] = gappy[0, 2] = gappy[1, 0] = gappy[2, 2, 1] = torch.nan
            if "candidates" in data:
                data["candidates"][0, 1, 0] = data["candidates"][3, 2, 1] = torch.nan
        self.steps = data["observations"].shape[1]
        self.lengths = (IMU_LENGTHS if self.is_inertial else LENGTHS) if "lengths" in conditions else [self.steps] * 4
        for name in data.keys() - {"start", "candidates"}:
            for series, length in zip(data[name], self.lengths):
                series[length:] = torch.nan
        self.data = {name: x[: 4 if self.shape else 1].to(self.dtype) for name, x in data.items()}

    # The filter's side.

    def given(self, name):
        x = self.data[name]
        return x.reshape(*self.shape, *x.shape[1:])

    @property
    def start(self):
        if self.is_inertial:
            return None
        return tf.Gaussian(self.given("start"), self.layer.initial_covariance)

    def inputs(self, time=slice(None), names=("observations", "controls", "magnetometer", "time_steps")):
        """The series at some steps, as keywords."""
        return {
            name: self.given(name)[(slice(None),) * len(self.shape) + (time,)] for name in names if name in self.data
        }

    @property
    def options(self):
        lengths = torch.tensor(self.lengths[: 4 if self.shape else 1]).reshape(self.shape)
        return {"lengths": lengths} if "lengths" in self.conditions else {}

    def call(self, method, *after):
        inputs = self.inputs()
        observations, controls = inputs.pop("observations"), inputs.pop("controls")
        return method(observations, *after, controls, initial=self.start, **inputs, **self.options)

    def shown(self, result):
        """The numbers of a result that a reference has too."""
        return [result.mean, result.covariance, *([] if self.is_inertial else [result.log_likelihood])]

    # The reference's side, one sequence at a time.

    def sequences(self):
        for index, length in enumerate(self.lengths[: 4 if self.shape else 1]):
            yield {
                name: array(x[index] if name in ("start", "candidates") else x[index, :length])
                for name, x in self.data.items()
            }

    def transcribed(self, sequence):
        """The reference, with its predictions, estimates and log-likelihoods."""
        model, rows = self.subject.reference(self.layer), []
        belief = model.start(sequence["start"], array(self.layer.initial_covariance))
        for y, (u, dt) in zip(sequence["observations"], moves(sequence)):
            ahead = model.predict(belief, u, dt)
            belief, log_likelihood = model.correct(ahead, y)
            rows.append((ahead, belief, log_likelihood))
        return model, *zip(*rows)

    @torch.no_grad()
    def alone(self, sequence, smooth):
        """An IMU's filter on one bare sequence, in float64, which must find the simulated truth."""
        layer = deepcopy(self.layer).double()
        layer.backend = "torch" if self.subject.family == "tilt" else "fused"
        inputs = {name: torch.tensor(x) for name, x in sequence.items() if name != "truth"}
        result = (layer.smooth if smooth else layer)(inputs.pop("observations"), inputs.pop("controls"), **inputs)
        mean, truth = array(result.mean), rotations(sequence["truth"])
        if "magnetometer" in sequence:
            errors = (rotations(mean[:, :4]) * truth.inv()).magnitude()
        else:
            up = mean[:, :3] if self.subject.family == "tilt" else rotations(mean[:, :4]).inv().apply([0, 0, 1])
            errors = np.linalg.norm(up - truth.inv().apply([0, 0, 1]), axis=-1)
        assert (errors.max() if smooth else errors[-1]) < TRUTH
        return result

    def padded(self, series, mode="edge"):
        series = np.array(series)
        return np.pad(series, [(0, self.steps - len(series))] + [(0, 0)] * (series.ndim - 1), mode)

    def estimates(self, sequence, smooth=False):
        if self.is_inertial:
            return [self.padded(array(x)) for x in self.shown(self.alone(sequence, smooth))]
        model, predictions, beliefs, log_likelihoods = self.transcribed(sequence)
        if smooth:
            beliefs, _ = model.smooth(predictions, beliefs)
        return [*map(self.padded, zip(*map(model.moments, beliefs))), self.padded(log_likelihoods, "constant")]

    def log_likelihood(self):
        if self.is_inertial:
            return sum(self.alone(each, False).log_likelihood.sum().item() for each in self.sequences())
        return sum(sum(self.transcribed(each)[-1]) for each in self.sequences())

    # Comparisons.

    def stacked(self, reference):
        parts = map(np.array, zip(*map(reference, self.sequences())))
        return [x.reshape(*self.shape, *x.shape[1:]) for x in parts]

    def agrees(self, run, reference):
        """`run()` gives tensors for the whole batch, and `reference(sequence)` the same for one sequence."""
        with torch.set_grad_enabled("gradients" in self.conditions):
            results = self.differentiable(run)
        for ours, theirs in zip(results, expected := self.stacked(reference), strict=True):
            assert ours.dtype == self.dtype and ours.shape == theirs.shape
            np.testing.assert_allclose(array(ours), theirs, self.tolerance, self.tolerance, equal_nan=False)
        if "gradients" in self.conditions:
            # Resampling makes a particle filter's values jump, so its slopes are compared with the exact filter's.
            smooth = partial(self.stacked, reference) if self.is_random else lambda: [array(x) for x in run()]
            self.has_slopes(results, smooth, expected)

    def differentiable(self, run):
        if "gradients" in self.conditions:
            for name in self.data.keys() - {"truth"}:
                self.data[name].requires_grad_()
        return run()

    def has_slopes(self, results, values, like):
        """Autograd agrees with finite differences, along one direction of the parameters and one of the data."""
        weights = [torch.randn(x.shape) / x.size**0.5 for x in like]
        loss = sum((weight * x).sum() for weight, x in zip(weights, results))
        for group in (list(self.layer.parameters()), [x for x in self.data.values() if x.requires_grad]):
            gradients = torch.autograd.grad(loss, group, retain_graph=True, materialize_grads=True)
            self.has_slope(group, gradients, lambda: sum((array(w) * x).sum() for w, x in zip(weights, values())))

    def has_slope(self, tensors, gradients, value):
        directions = [torch.randn_like(x) for x in tensors]
        for x, direction in zip(tensors, directions):
            if x is self.data.get("start") and getattr(self.layer, "manifold", None):
                direction -= (direction * x.detach()).sum(-1, keepdim=True) * x.detach()
        # Without gradients, a fused call would need another kernel.
        with torch.set_grad_enabled(self.layer.backend == "fused"):
            before, after = (nudged(tensors, directions, size, value) for size in (-1e-6, 1e-6))
        slope = sum((gradient * direction).sum() for gradient, direction in zip(gradients, directions)).item()
        tolerance = MONTE_CARLO if self.is_random else 1e-6
        assert after != before and slope == pytest.approx((after - before) / 2e-6, rel=tolerance, abs=tolerance)


def nudged(tensors, directions, size, value):
    saved = [x.detach().clone() for x in tensors]
    for x, direction in zip(tensors, directions):
        x.data += size * direction
    result = value()
    for x, old in zip(tensors, saved):
        x.data.copy_(old)
    return result


def moves(sequence):
    return list(zip(sequence["controls"], sequence.get("time_steps", [DT] * len(sequence["controls"]))))


def rotations(quaternions):
    return Rotation.from_quat(np.roll(quaternions, -1, -1))


def has_moments(draws, mean, covariance):
    """Each moment of `[draws, n]` is within five of its standard errors."""
    errors = draws - mean
    for terms, expected in ((errors, 0), (errors[:, None] * errors[..., None], covariance)):
        np.testing.assert_array_less(abs(terms.mean(0) - expected), 5 * terms.std(0) / len(draws) ** 0.5 + 1e-12)


def tangents(space, mean, points):
    if isinstance(space, type):
        return points - mean
    return np.array([space.log(mean, point) for point in points]) @ space.basis(mean)


# The calls.


def forward(cell):
    def run():
        result = cell.call(cell.layer)
        return [*cell.shown(result), *([] if cell.is_inertial else [result.final.mean, result.final.covariance])]

    def reference(sequence):
        mean, covariance, *rest = cell.estimates(sequence)
        return [mean, covariance, *rest, *([] if cell.is_inertial else [mean[-1], covariance[-1]])]

    cell.agrees(run, reference)


def smooth(cell):
    cell.agrees(lambda: cell.shown(cell.call(cell.layer.smooth)), partial(cell.estimates, smooth=True))


def step(cell):
    def run():
        result, rows = cell.start, []
        for time in range(cell.steps):
            inputs = cell.inputs(time)
            result = cell.layer.step(
                result, inputs.pop("observations"), inputs.pop("controls"), **inputs, **cell.options
            )
            rows.append(cell.shown(result))
        return [torch.stack(each, len(cell.shape)) for each in zip(*rows)]

    cell.agrees(run, cell.estimates)


def predict_and_correct(cell):
    def run():
        result, rows = cell.start, []
        for time in range(cell.steps):
            ahead = cell.layer.predict(result, **cell.inputs(time, ("controls", "time_steps")), **cell.options)
            result = cell.layer.correct(ahead, **cell.inputs(time, ("observations",)))
            rows.append([*cell.shown(result), ahead.mean, ahead.covariance])
        return [torch.stack(each, len(cell.shape)) for each in zip(*rows)]

    def reference(sequence):
        model, predictions, _, _ = cell.transcribed(sequence)
        return [*cell.estimates(sequence), *zip(*map(model.moments, predictions))]

    cell.agrees(run, reference)


def stream(cell):
    def run():
        start, names = cell.start, ("observations", "controls", "magnetometer")
        if cell.is_inertial and cell.shape:
            # An IMU's stream has as many tracks as the belief that it goes on from.
            start = cell.layer(*cell.inputs(slice(1), names).values(), lengths=[0] * 4).final
        stream, rows = cell.layer.stream(start), []
        for time in range(cell.steps):
            stream.step(*cell.inputs(time, names).values())
            rows.append([torch.tensor(x) for x in cell.shown(stream)])
        cell.layer.last_backend = stream.last_backend
        return [torch.stack(each, len(cell.shape)) for each in zip(*rows)]

    cell.agrees(run, cell.estimates)


def ahead_of(model, belief, sequence):
    """The next steps repeat the first controls and time steps."""
    return [belief := model.predict(belief, u, dt) for u, dt in moves(sequence)[:AHEAD]]


def forecast(cell):
    def run():
        belief = None if cell.is_inertial else cell.call(cell.layer)
        return list(cell.layer.forecast(belief, AHEAD, **cell.inputs(slice(AHEAD), ("controls", "time_steps"))))

    def reference(sequence):
        model, _, beliefs, _ = cell.transcribed(sequence)
        return zip(*[(*model.moments(x), *model.expect(x)) for x in ahead_of(model, beliefs[-1], sequence)])

    cell.agrees(run, reference)


def squared_distances(cell):
    def run():
        if cell.is_inertial:
            return cell.layer.squared_distances(None, torch.zeros(1, 3))
        return [cell.layer.squared_distances(cell.call(cell.layer), cell.given("candidates")).sqrt()]

    def reference(sequence):
        model, _, beliefs, _ = cell.transcribed(sequence)
        expected, S = model.expect(beliefs[-1])
        errors = [(y - expected, np.isfinite(y)) for y in sequence["candidates"]]
        return [[np.sqrt(e[seen] @ np.linalg.inv(S[np.ix_(seen, seen)]) @ e[seen]) for e, seen in errors]]

    cell.agrees(run, reference)


def sample(cell):
    def run(count):
        return cell.call(partial(cell.layer.sample, generator=torch.Generator().manual_seed(0)), count)

    count = DRAWS if cell.subject.family == "Gaussian" and not getattr(cell.layer, "manifold", None) else DRAWS // 10
    with torch.set_grad_enabled("gradients" in cell.conditions):
        draws = cell.differentiable(partial(run, count))
    assert draws.dtype == cell.dtype and draws.shape[:-1] == (count, *cell.shape, cell.steps)
    for paths, sequence in zip(array(draws).reshape(count, -1, *draws.shape[-2:]).swapaxes(0, 1), cell.sequences()):
        length = len(sequence["observations"])
        assert (paths[:, length:] == paths[:, length - 1, None]).all()
        if cell.is_inertial:
            smoothed = cell.alone(sequence, smooth=True)
            for time, (mean, covariance) in enumerate(zip(array(smoothed.mean), array(smoothed.covariance))):
                has_moments(paths[:, time, 3:], mean[3:], covariance[3:, 3:])
                has_moments(np.cross(paths[:, time, :3], mean[:3]), 0, crossed(mean[:3], covariance[:3, :3]))
            continue
        model, predictions, beliefs, _ = cell.transcribed(sequence)
        beliefs, crosses = model.smooth(predictions, beliefs)
        errors = [tangents(model.space, belief.x, paths[:, time]) for time, belief in enumerate(beliefs)]
        for time, cross in enumerate(crosses):
            joint = np.block([[beliefs[time].P, cross], [cross.T, beliefs[time + 1].P]])
            has_moments(np.hstack([errors[time], errors[time + 1]]), 0, joint)
    if "gradients" in cell.conditions:
        cell.has_slopes([draws], lambda: [array(run(count))], [array(draws)])


def crossed(vector, covariance):
    matrix = np.cross(np.eye(3), vector)
    return matrix.T @ covariance @ matrix


def simulate(cell):
    """Many tracks from the first sequence's start have the moments of its forecast."""
    inputs = {name: cell.data[name][:1, :AHEAD] for name in ("controls", "time_steps") if name in cell.data}
    start = None if cell.is_inertial else tf.Gaussian(cell.data["start"][0], cell.layer.initial_covariance)
    drawn = cell.layer.simulate(
        AHEAD, (2, 2) if "two axes" in cell.conditions else DRAWS, initial=start, **inputs, **cell.options
    )
    assert all(x.dtype == cell.dtype and x.shape[:2] == (DRAWS, AHEAD) and not x.requires_grad for x in drawn)
    model, sequence = cell.subject.reference(cell.layer), next(cell.sequences())
    if isinstance(model, OneModel):
        model = model._replace(linearize=by_sigma_points)
    for time, belief in enumerate(ahead_of(model, model.start(*map(array, start)), sequence)):
        (mean, covariance), states = model.moments(belief), array(drawn.states[:, time])
        basis = model.space.basis(mean)
        has_moments(tangents(model.space, mean, states), 0, basis.T @ covariance @ basis)
        has_moments(array(drawn.observations[:, time]), *model.expect(belief))


def fit(cell):
    """One noise is fitted. The result is the top of the reference's likelihood."""
    learned, untrained = "process_noise" if cell.is_inertial else "observation_noise", deepcopy(cell)
    for name, parameter in cell.layer.named_parameters():
        parameter.requires_grad_(learned in name or cell.subject.family == "attitude")
    report = cell.call(partial(tf.fit, cell.layer))
    top, free = cell.log_likelihood(), [x for x in cell.layer.parameters() if x.requires_grad]
    assert report.converged and report.log_likelihood == pytest.approx(top, rel=cell.tolerance)
    assert all(x.dtype == cell.dtype for x in free) and top > untrained.log_likelihood()
    for size in (-0.03, 0.03):
        assert nudged(free, [1] * len(free), size, cell.log_likelihood) < top + 1e-6


class Gradients(Callback):
    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.found = [torch.zeros_like(x) if x.grad is None else x.grad.clone() for x in module.parameters()]


def lightning(cell):
    """The loss is the reference's, and a step of training follows its slope."""
    split = cell.inputs() | cell.options
    if cell.is_inertial:
        truth, split["accelerometer"] = cell.data["truth"], split.pop("controls")
        if cell.subject.family == "tilt":
            truth = torch.tensor(rotations(array(truth.nan_to_num(1)).reshape(-1, 4)).inv().apply([0, 0, 1]))
        cell.data["target"] = split["truth"] = truth.reshape(4 if cell.shape else 1, cell.steps, -1).to(cell.dtype)
    else:
        split["start"] = cell.given("start").unsqueeze(-2).expand(*cell.shape, cell.steps, -1)

    def loss():
        if not cell.is_inertial:
            return -cell.log_likelihood() / cell.data["observations"].isfinite().sum().item()
        angles = []
        for sequence in cell.sequences():
            target = sequence.pop("target")
            mean = array(cell.alone(sequence, False).mean)[:, : target.shape[-1]]
            if cell.subject.family == "tilt":
                angles.extend(np.arcsin(np.linalg.norm(np.cross(mean, target), axis=-1)))
            else:
                angles.extend((rotations(mean) * rotations(target).inv()).magnitude())
        return np.square(angles).mean() / (2 if cell.subject.family == "tilt" else 3)

    module = FilterModule(cell.layer, "squared_error" if cell.is_inertial else "likelihood", 0.01)
    data, gradients, start = SequenceDataModule(split, split), Gradients(), deepcopy(cell.layer.state_dict())
    with quiet_trainer(max_steps=1, num_sanity_val_steps=0, limit_val_batches=0, callbacks=[gradients]) as trainer:
        trainer.fit(module, data)
        logged = [trainer.callback_metrics["train_loss"].item()]
    with quiet_trainer() as trainer:
        logged.append(trainer.validate(module, data, verbose=False)[0]["val_loss"])
    after = loss()
    cell.layer.load_state_dict(start)
    before = loss()
    assert logged == pytest.approx([before, after], rel=max(cell.tolerance, 1e-7)) and after < before
    if "gradients" in cell.conditions:
        cell.has_slope(list(cell.layer.parameters()), gradients.found, loss)


CALLS = {
    "forward": forward,
    "smooth": smooth,
    "step": step,
    "predict and correct": predict_and_correct,
    "stream": stream,
    "forecast": forecast,
    "sample": sample,
    "simulate": simulate,
    "squared_distances": squared_distances,
    "fit": fit,
    "FilterModule": lightning,
}

# What is refused. The reasons are words of the messages, and the manual quotes them.

IMUS = ("tilt", "attitude")
LACKS = [
    (["IMM"], ["smooth", "sample"], "each step merges the modes' histories"),
    (["particles", "particles by likelihood"], ["smooth", "sample"], "resampling leaves few distinct histories"),
    (
        ["particles by likelihood"],
        ["forecast", "simulate", "squared_distances"],
        "that function gives no expected observation",
    ),
    (["particles", "particles by likelihood"], ["fit"], "fit cannot find the maximum of a random likelihood"),
    (IMUS, ["predict and correct"], "each sample both moves and corrects it; use step"),
    (IMUS, ["forecast", "simulate", "squared_distances"], "it has no model of what the sensors will read"),
    (["attitude"], ["sample"], "it is two filters in series, which have no joint posterior"),
    (["attitude"], ["fit"], "it only assumes that the velocity stays near zero"),
]


def lack(family, call):
    return next((reason for families, calls, reason in LACKS if family in families and call in calls), None)


def refusals(name, call, condition):
    """Each error that a condition meets, with words of its message."""
    subject = SUBJECTS[name]
    if condition == "lengths" and call in ("step", "predict and correct", "simulate"):
        yield TypeError, "takes no keyword 'lengths'"
    if condition == "time_steps" and not subject.is_timed:
        if call == "FilterModule":
            yield RuntimeWarning, "not built from a motion model and takes them as even"
        else:
            yield TypeError, "time_steps needs a filter that is built from a motion model"
    if condition == "gaps" and subject.family in IMUS and "magnetometer" not in name:
        yield ValueError, "gyroscope must be finite"
    if condition in ("no batch", "two axes") and call == "FilterModule":
        yield ValueError, r"must hold observations of shape \[batch, time, m\]"
    if condition == "two axes" and call == "simulate":
        yield (TypeError, ValueError), "batch must be"
    if condition == "fused" and "particles" in subject.family and call != "simulate":
        yield RuntimeError, "a particle filter draws random numbers"


CONDITIONS = ["plain", "gaps", "lengths", "no batch", "two axes", "float32", "gradients", "time_steps"]
# The dearer back end meets several at once. It is the fused one, which compiles, but for these.
TOGETHER = ("gaps", "lengths", "two axes", "time_steps", "gradients"), ("no batch", "float32")
CHEAPER_FUSED = ("SO3", "fit"), *((name, "FilterModule") for name in SUBJECTS if "attitude" in name)

TRAINED_ON_BOTH = ("KF", "UKF", "likelihood", "IMM", "particles")


def cells():
    for name, subject in SUBJECTS.items():
        for call in CALLS:
            cheap, dear = ("fused", "torch") if (name, call) in CHEAPER_FUSED else ("torch", "fused")
            groups = TOGETHER if call == "forward" else TOGETHER[:1]
            groups = [[x for x in group if not any(refusals(name, call, x))] for group in groups]
            rows = [(cheap, [condition]) for condition in CONDITIONS]
            if name in PAIRINGS:
                rows = [rows[0], (cheap, groups[0])]
            is_spared = name in PAIRINGS or (call in TRAINING and name not in TRAINED_ON_BOTH)
            rows += [(dear, group) for group in groups if call == "forward" or not is_spared]
            if call == "stream":
                # It has none of the other conditions, and `tests/realtime` tries its clock.
                gaps = [] if any(refusals(name, call, "gaps")) else ["gaps"]
                rows = [rows[0], (dear, [*gaps, "no batch", "float32"])]
            for backend, conditions in rows[:1] if lack(subject.family, call) else rows:
                marks = [] if conditions == ["plain"] else [pytest.mark.exhaustive]
                yield pytest.param(
                    name, call, conditions, backend, marks=marks, id=f"{name}-{call}-{'+'.join(conditions)}-{backend}"
                )


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("name", "call", "conditions", "backend"), list(cells()))
def test_composition(name, call, conditions, backend):
    cell = Cell(name, conditions, backend)
    expected = [each for condition in (*conditions, backend) for each in refusals(name, call, condition)]
    if reason := lack(cell.subject.family, call):
        expected = [((NotImplementedError, ValueError) if call == "fit" else NotImplementedError, re.escape(reason))]
    if expected:
        ((error, words),) = expected
        with pytest.raises(error, match=words):
            CALLS[call](cell)
    else:
        CALLS[call](cell)
        assert call == "simulate" or cell.layer.last_backend.name == backend


HEADINGS = {
    "Gaussian": "Kalman-type",
    "IMM": "`IMM`",
    "particles": "`ParticleFilter`",
    "particles by likelihood": "with `log_likelihood=`",
    "tilt": "`TiltFilter`",
    "attitude": "`AttitudeFilter`",
}


def table():
    families, reasons = dict.fromkeys(subject.family for subject in SUBJECTS.values()), [each[-1] for each in LACKS]
    lines = [
        "| call | " + " | ".join(HEADINGS[family] for family in families) + " |",
        "|---" * (len(families) + 1) + "|",
    ]
    for call in CALLS:
        marks = [f"no ({reasons.index(why) + 1})" if (why := lack(family, call)) else "yes" for family in families]
        lines.append(f"| `{call.replace(' and ', '` and `')}` | {' | '.join(marks)} |")
    notes = [f"{number}. {reason[0].upper()}{reason[1:]}." for number, reason in enumerate(reasons, 1)]
    return "\n".join([*lines, "", *notes])


def test_the_manual_shows_this_table():
    page = (Path(__file__).parents[2] / "docs" / "calls.md").read_text("utf-8")
    assert f"\n\n{table()}\n\n" in page, f"docs/calls.md should hold:\n\n{table()}"
