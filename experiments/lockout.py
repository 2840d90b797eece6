"""Whether a robust filter finds its track again after a vague start, a gap or a manoeuvre."""

from pathlib import Path

import pandas as pd
import torch

from torchfilter import (
    ConstantVelocity,
    FixedPointCorrentropy,
    Gaussian,
    GaussianUpdate,
    KalmanFilter,
    OneStepCorrentropy,
    UpdateRule,
)

from .common import launch, panels, report

SCENARIOS = ("outliers only", "position variance 1e4", "100-step gap", "velocity jump of 10")
HARSHEST = "velocity variance 1e4 too"
STEPS, DT, NOISE_STD = 400, 0.1, 0.5
# A track is lost if its RMSE over the last hundred steps is above this; a sound one has about 0.4.
LOST = 3.0


def track_errors(rule: UpdateRule | None, scenario: str, tracks: int, seed: int) -> torch.Tensor:
    """Each track's position RMSE over steps 300 to 400. With no rule, the filter is told the outliers."""
    generator, motion = torch.Generator().manual_seed(seed), ConstantVelocity(2, DT)
    variances = {SCENARIOS[1]: [1e4, 1e4, 1.0, 1.0], HARSHEST: 1e4}
    start = Gaussian([0.0] * 4, variances.get(scenario, 1.0))
    model = motion.transition, motion.observation, motion.process_noise, NOISE_STD**2
    layer = KalmanFilter(*model, initial=start, update=rule)
    states, observations = layer.simulate(STEPS, tracks, generator=generator)
    truth, outliers = states[..., :2], torch.rand(tracks, STEPS, 1, generator=generator) < 0.1
    noise = (observations - truth) * torch.where(outliers, torch.nan if rule is None else 30.0, 1.0)
    if scenario == SCENARIOS[2]:
        noise[:, 100:200] = torch.nan
    if scenario == SCENARIOS[3]:
        truth[..., 0] += 10 * DT * (torch.arange(STEPS) - 100).clamp(min=0)
    estimates = layer(truth + noise).mean.detach()[..., :2]
    return (estimates - truth)[:, 300:].square().sum(-1).mean(-1).sqrt()


def main(output: Path, tracks: int, seed: int) -> None:
    rules = {
        "told the outliers": None,
        "Gaussian": GaussianUpdate(),
        "fixed point": FixedPointCorrentropy(),
        "one step": OneStepCorrentropy(),
        'fixed point, start="prediction"': FixedPointCorrentropy(start="prediction"),
        'one step, scale="noise"': OneStepCorrentropy(scale="noise"),
    }
    table = pd.DataFrame(dtype=float).rename_axis("rule")
    for name, rule in rules.items():
        errors = {scenario: track_errors(rule, scenario, tracks, seed) for scenario in (*SCENARIOS, HARSHEST)}
        table.loc[name, "RMSE, outliers only"] = float(errors[SCENARIOS[0]].square().mean().sqrt())
        for scenario, error in errors.items() if name != "Gaussian" else ():
            table.loc[name, f"% lost: {scenario}"] = 100 * float((error > LOST).double().mean())
    figure, axis = panels()
    table.filter(like="lost").iloc[2:].plot.barh(ax=axis, xlabel="tracks lost, %", ylabel="").invert_yaxis()
    report(output, "lockout", figure, table)


if __name__ == "__main__":
    launch(main, "lockout")
