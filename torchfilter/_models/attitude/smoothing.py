"""The first stage is smoothed, and the second then runs on its smoothed rotations."""

import torch
from torch import Tensor

from ..._engine.devices import widest_dtype
from ..._engine.driver import scan
from ..._engine.recurrence import Input, Layout, Outcome
from ..._engine.trees import leaves, map_tree, present
from ..._filters.job import Job
from ..._maths.steps.smoother import Links, StateSmoother
from ..._maths.tensors import Carry, Results
from .estimate import BIAS, ERRORS, Handover, corrected, with_a_usual_bias
from .heading import HEADINGS
from .linear import joined
from .settings import Settings, for_smoothing
from .step import AttitudeState, AttitudeStep, Readings, reported, stages
from .watch import STEADY_SECONDS

# The links take 5 kB a row. Those of more rows than this are made a piece at a time, each from a saved state.
_MOST_ROWS = 2**16

Run = Outcome[AttitudeState[Tensor], Results]


def smoothed(
    job: Job[AttitudeState[Tensor], AttitudeState[Tensor]], inputs: Readings[Input], wants_covariance: bool
) -> Run:
    axes, heading = job.call.axes, None
    # A heading that nothing observes is all but a multiple of the bias, and float32 cannot invert their covariance.
    inputs = map_tree(lambda x: x.to(widest_dtype(axes.device)) if x.is_floating_point() else x, inputs)
    inputs = inputs._replace(settings=inputs.settings._replace(tensor=for_smoothing(inputs.settings.tensor)))
    run = _smoothed_stage(job, inputs, "tilt", wants_covariance)
    tilt, (last, _) = Carry(present(run.results.mean), run.results.covariance), stages(run.final)
    if inputs.magnetometer is not None:
        found = Handover.unpacked(present(run.results.readout))
        # A rest is noticed late. If it lasts from the start, what it leaves open was open before the first row.
        early = torch.where(found.age < 2 * STEADY_SECONDS, found.ambiguity, 0.0).flip(1).cummax(1).values.flip(1)
        found = found._replace(ambiguity=found.ambiguity + early / found.age.clamp(min=0.01).square())
        handover = joined(*found._replace(rotation=tilt.mean[..., :4], hindsight=torch.zeros_like(found.hindsight)))
        inputs = inputs._replace(handover=Input(handover, (handover.shape[-1],), axes.layout.batch, timed=True))
        run = _smoothed_stage(job, inputs, "heading", wants_covariance)
        heading = Carry(present(run.results.mean), run.results.covariance)
        run = run._replace(final=AttitudeState(*last, *present(stages(run.final)[1])))
    both = reported(*map_tree(lambda x: x.flatten(0, 1), (tilt, heading)))
    both = map_tree(lambda x: x.unflatten(0, tilt.mean.shape[:2]), both)
    results = Results(both.mean, both.covariance, weights=run.results.weights)
    final, results = map_tree(lambda x: x.to(axes.dtype), (run.final, results))
    return Outcome(*((final, results) if axes.layout.has_batch else axes.from_batch((final, results))), run.report)


def _smoothed_stage(
    job: Job[AttitudeState[Tensor], AttitudeState[Tensor]], inputs: Readings[Input], stage: str, wants_covariance: bool
) -> Run:
    """With a batch axis."""
    call, batch, steps = job.call, job.call.axes.layout.batch, job.call.axes.layout.steps
    dtype, length = inputs.settings.tensor.dtype, max(_MOST_ROWS // max(batch, 1), 2000)
    firsts, starts = range(0, max(steps, 1), length), [inputs.start]

    def forward(first: int) -> tuple[Run, Layout, Input | None]:
        layout = Layout(batch, min(length, steps - first))

        def cut(given: Input) -> Input:
            is_cut = given.timed and len(firsts) > 1
            return given._replace(tensor=call.axes.unfolded(given)[:, first : first + length]) if is_cut else given

        piece = map_tree(cut, inputs._replace(start=None), leaf=Input)._replace(start=starts[first // length])
        run = job.checked(scan(AttitudeStep(False, stage, dtype), piece, layout, call.backend))
        return run, layout, piece.active

    for first in firsts[:-1]:
        run, layout, _ = forward(first)
        starts.append(AttitudeState(*[layout.as_input(x, timed=False) for x in leaves(run.final)]))
    backward = StateSmoother(ERRORS if stage == "tilt" else HEADINGS, wants_covariance, dtype)
    pieces: list[Results] = []
    for first in reversed(firsts):
        run, layout, active = forward(first)
        if not pieces:
            last, later = run, _last_belief(run.final, stage, inputs)
        links = Links.left_by(Outcome(later, run.results._replace(readout=None), run.report), layout, active)
        later, found = (back := scan(backward, links, layout, call.backend)).final, back.results
        if stage == "tilt":
            spread = None if found.covariance is None else found.covariance[..., : BIAS.stop, : BIAS.stop].clone()
            found = Results(corrected(present(run.results.mean), present(found.mean)), spread)
        pieces.insert(0, found._replace(weights=run.results.weights, readout=run.results.readout))
    return last._replace(results=map_tree(lambda *each: torch.cat(each, 1), *pieces))


def _last_belief(final: AttitudeState[Tensor], stage: str, inputs: Readings[Input]) -> Carry:
    tilt, heading = stages(final)
    if stage == "tilt":
        return with_a_usual_bias(tilt, Settings(*torch.atleast_2d(inputs.settings.tensor).split(1, -1)))
    return present(heading).shown
