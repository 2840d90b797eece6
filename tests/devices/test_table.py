"""Every filter × every call gives on a device what it gives on the CPU, where `test_composition.py` checks it."""

from copy import deepcopy
from functools import partial

import pytest
import torch
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.strategies import SingleDeviceStrategy

import torchfilter as tf
from tests.devices.stand_in import waits
from tests.filters.subjects import PAIRINGS, SUBJECTS, TRAINING
from tests.filters.test_composition import CALLS, Cell, lack, refusals
from torchfilter.training import FilterModule, SequenceDataModule
from torchfilter.training._fitting import quiet_trainer


class DeviceCell(Cell):
    def to(self, device):
        self.layer.to(device)
        self.data, self.device = {name: x.to(device) for name, x in self.data.items()}, torch.device(device)
        return self


def stepped(cell):
    result = cell.start
    for time in range(3):
        inputs = cell.inputs(time)
        result = cell.layer.step(result, inputs.pop("observations"), inputs.pop("controls"), **inputs)
    return cell.shown(result)


def in_halves(cell):
    result = cell.start
    for time in range(3):
        ahead = cell.layer.predict(result, **cell.inputs(time, ("controls", "time_steps")))
        result = cell.layer.correct(ahead, **cell.inputs(time, ("observations",)))
    return cell.shown(result)


def fitted(cell):
    learned = "process_noise" if cell.is_inertial else "observation_noise"
    for name, parameter in cell.layer.named_parameters():
        parameter.requires_grad_(learned in name)
    if cell.is_inertial:
        cell.data = {name: x[:, :3] for name, x in cell.data.items()}
        cell.lengths = [3, 2, 3, 3]
    assert cell.call(partial(tf.fit, cell.layer)).converged
    return [cell.call(cell.layer).log_likelihood.sum().detach()]


class AnyAccelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def trainer_on(device, **settings):
    return quiet_trainer(accelerator=AnyAccelerator(), strategy=SingleDeviceStrategy(device), **settings)


def trained(cell):
    split = {name: x.cpu() for name, x in (cell.inputs() | cell.options).items()}
    if cell.is_inertial:
        split["accelerometer"], truth = split.pop("controls"), cell.data["truth"].cpu()
        split["truth"] = tf.SO3().to_matrix(truth)[..., 2, :] if cell.subject.family == "tilt" else truth
    module = FilterModule(cell.layer, "squared_error" if cell.is_inertial else "likelihood", 0.01)
    with trainer_on(cell.device, max_steps=1, num_sanity_val_steps=0) as trainer:
        trainer.fit(module, SequenceDataModule(split, split))
    return [trainer.callback_metrics[name].to(cell.device, cell.dtype) for name in ("train_loss", "val_loss")]


def later(cell):
    return cell.inputs(slice(2), ("controls", "time_steps"))


RUNS = {
    "forward": lambda cell: cell.shown(cell.call(cell.layer)),
    "smooth": lambda cell: cell.shown(cell.call(cell.layer.smooth)),
    "step": stepped,
    "predict and correct": in_halves,
    "forecast": lambda cell: cell.layer.forecast(cell.call(cell.layer), 2, **later(cell)),
    "sample": lambda cell: [cell.call(cell.layer.sample, 3)],
    "simulate": lambda cell: cell.layer.simulate(2, 4, initial=cell.start, **later(cell)),
    "squared_distances": lambda cell: [cell.layer.squared_distances(cell.call(cell.layer), cell.given("candidates"))],
    "fit": fitted,
    "FilterModule": trained,
}
STREAMS = ("step", "predict and correct")
TRAINED = ("KF", "MCKF", "EKF", "UKF", "IMM", "particles", "tilt", "attitude")


def is_tried(name, call):
    is_wanted = name in TRAINED if call in TRAINING else name not in PAIRINGS or call == "forward"
    return is_wanted and not lack(SUBJECTS[name].family, call)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("has_float64", [True, False], ids=["float64", "like MPS"])
@pytest.mark.parametrize(("name", "call"), [(name, call) for name in SUBJECTS for call in RUNS if is_tried(name, call)])
def test_the_table(name, call, has_float64, device, request):
    conditions = [] if has_float64 else ["float32", "gaps", "lengths", "time_steps"]
    cell = DeviceCell(name, [x for x in conditions if not any(refusals(name, call, x))], "torch")
    remote, results = deepcopy(cell), []
    if not has_float64:
        request.getfixturevalue("like_mps")
    has_gradient = has_float64 and call not in (*TRAINING, "simulate") and not cell.is_random
    for each in (cell.to("cpu"), remote.to(device)):
        torch.manual_seed(1)
        with waits() as waited, torch.set_grad_enabled(has_gradient or call in TRAINING):
            outputs = list(RUNS[call](each))
        if has_gradient:
            loss = sum(x.sin().sum() for x in outputs)
            outputs += torch.autograd.grad(loss, list(each.layer.parameters()), materialize_grads=True)
        assert all(x.device == each.device and x.dtype == each.dtype for x in outputs)
        results.append([x.detach().cpu() for x in outputs])
    tolerance = 0.15 if cell.is_random and call != "simulate" else 1e-7 if has_float64 and call != "fit" else 1e-3
    torch.testing.assert_close(*results, rtol=tolerance, atol=tolerance)
    if call not in TRAINING:
        # The first call has tried out the user's functions.
        with waits() as waited, torch.no_grad():
            RUNS[call](remote)
        assert len(waited) <= (call not in STREAMS), waited


def test_a_stream_is_the_only_call_that_stays_on_the_cpu(device):
    assert CALLS.keys() - RUNS.keys() == {"stream"}
    cell = DeviceCell("sphere", [], "torch")
    remote = deepcopy(cell).to(device)
    means = [x.layer.stream(x.start).step(*x.inputs(0).values()) for x in (cell, remote)]
    torch.testing.assert_close(*means)
