"""An urban drive from satellite pseudoranges: trained on the first half and scored on the second, then the reverse."""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from pytorch_lightning import seed_everything

from torchfilter import ConstantVelocity, Covariance, ExtendedKalmanFilter, Gaussian, UpdateRule
from torchfilter.training import SequenceDataModule

from .common import columns, launch, panels, report
from .rules import line_up
from .tuning import tune

# East, north, up and the receiver's clock, then their rates, then the offset of the GLONASS clock.
INITIAL_VARIANCES = [25.0, 25.0, 25.0, 900.0, 100.0, 100.0, 0.1, 100.0, 100.0]


def advance(state: torch.Tensor, dt: torch.Tensor) -> torch.Tensor:
    return torch.cat([state[..., :4] + dt * state[..., 4:8], state[..., 4:]], -1)


def pseudoranges(state: torch.Tensor, satellites: torch.Tensor) -> torch.Tensor:
    """A satellite's row holds its position, whether it is GLONASS, and the receiver's own estimate of its noise."""
    distance = (satellites[..., :3] - state[..., None, :3]).norm(dim=-1)
    # In units of that estimate, one variance serves every satellite.
    return (distance + state[..., 3:4] + satellites[..., 3] * state[..., 8:]) / satellites[..., 4]


class Receiver(torch.nn.Module):
    def __init__(self, rule: UpdateRule, intensity: float, noise: float) -> None:
        super().__init__()
        self.motion = ConstantVelocity(4, intensity=[intensity, intensity, 1e-3, 1e-2])
        start = Gaussian(torch.zeros(9, dtype=torch.float64), INITIAL_VARIANCES)
        self.filter = ExtendedKalmanFilter(
            advance, pseudoranges, Covariance(0.0, learn=False), noise, initial=start, update=rule
        )
        self.initial_covariance = self.filter.initial_covariance

    def forward(self, observations: torch.Tensor, controls: torch.Tensor, **options):
        noise = torch.nn.functional.pad(self.motion.over(controls[..., 0])["process_noise"], (0, 1, 0, 1))
        return self.filter(observations, controls, process_noise=noise, **options)


def load(data: Path) -> dict[str, torch.Tensor]:
    """Each epoch's satellites fill its first slots; the rest are missing."""
    rows, epochs = pd.read_csv(data / "pseudoranges.csv"), pd.read_csv(data / "truth_odometry.csv")
    epoch, slot = (
        np.searchsorted(epochs.time_s, rows.time_s - 1e-6),
        rows.groupby("time_s").cumcount().to_numpy().copy(),
    )
    rows["glonass"] = rows.system == 4
    satellites = torch.full((len(epochs), slot.max() + 1, 5), torch.nan, dtype=torch.float64)
    satellites[epoch, slot] = columns(rows, "sat_x_m", "sat_y_m", "sat_z_m", "glonass", "std_m")
    measured = torch.full_like(satellites[..., 0], torch.nan)
    measured[epoch, slot] = columns(rows, "pseudorange_m")[:, 0]
    position, time = columns(epochs, "true_x_m", "true_y_m", "true_z_m"), columns(epochs, "time_s")
    # A run starts at the true position, at rest, with the clock that the ranges then imply.
    clock = (measured - (satellites[..., :3] - position[:, None]).norm(dim=-1)).nanmedian(-1, keepdim=True).values
    ahead = torch.arange(len(time)).clamp(max=len(time) - 11) + 10
    drift = (clock[ahead] - clock[ahead - 10]) / (time[ahead] - time[ahead - 10])
    return {
        "observations": measured / satellites[..., 4],
        "context": satellites,
        "controls": time.diff(dim=0, prepend=time[:1]),
        "truth": position[:, :2],
        "start": torch.cat([position, clock, torch.zeros_like(position), drift, torch.zeros_like(clock)], -1),
    }


def errors(receiver: Receiver, part: dict[str, torch.Tensor]) -> torch.Tensor:
    initial = Gaussian(part["start"][0], receiver.initial_covariance)
    result = receiver(part["observations"], part["controls"], context=part["context"], initial=initial)
    return (result.mean[:, :2].detach() - part["truth"]).norm(dim=-1)


def rmse(receiver: Receiver, part: dict[str, torch.Tensor]) -> float:
    return float(errors(receiver, part).square().mean().sqrt())


def main(
    data: Path, output: Path, widths: list[float], intensities: list[float], noises: list[float], epochs: int, seed: int
) -> None:
    seed_everything(seed, verbose=False)
    drive = load(data)
    first, second = ({key: series.chunk(2)[half] for key, series in drive.items()} for half in range(2))
    table = pd.DataFrame(dtype=float).rename_axis("horizontal RMSE, m")
    figure, axes = panels(2)
    for axis, (label, train, test) in zip(axes, [("second half", first, second), ("first half", second, first)]):
        for name, rules in line_up(widths, unit=4.0).items():
            grid = (Receiver(rule(), *rest) for rule, *rest in product(rules, intensities, noises))
            receiver = tune(grid, SequenceDataModule([train]), lambda each, train=train: rmse(each, train), epochs)
            table.loc[name, f"{label}, held out"] = rmse(receiver, test)
            axis.plot(test["controls"].cumsum(0), errors(receiver, test), lw=1, label=name)
        axis.set(title=f"{label}, held out", xlabel="time, s", ylabel="horizontal error, m")
    axes[0].legend()
    report(output, "gnss", figure, table.assign(mean=table.mean(axis=1)))


if __name__ == "__main__":
    launch(main, "gnss")
