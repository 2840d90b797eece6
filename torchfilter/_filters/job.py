"""A call, as one family of filters runs it."""

import warnings
from collections.abc import Callable, Collection
from typing import Generic, NoReturn

import torch
from torch import Tensor, nn
from typing_extensions import Self, TypeVar

from .._engine.driver import scan, scan_if_fused
from .._engine.norms import spectral_norms_held
from .._engine.recurrence import CarryT, Outcome, Recurrence
from .._engine.tracing import can_inspect
from .._engine.trees import leaves
from .._maths.linalg import is_finite
from .._maths.manifolds import Manifold
from .._maths.tensors import Results
from .beliefs import Gaussian, Prediction
from .call import Call
from .results import FilterResult, Simulation

BeliefT = TypeVar("BeliefT", default=Gaussian | Prediction)
# Runs a layer's call again on a belief, observations and controls; or gives `None`, if anything else has changed.
Shortcut = Callable[[nn.Module, object, object, object], FilterResult | None]
COARSE = (
    "the observations are so large that float32 rounds them by about as much as their noise; "
    "use float64, or subtract an origin"
)


class Job(Generic[CarryT, BeliefT]):
    """A family supplies a recurrence with its inputs, and the belief that its last carry stands for.

    It leaves out those of the other methods whose calls its filter refuses.
    """

    call: Call
    recurrence: Recurrence
    inputs: tuple
    observations: Manifold
    # Its covariances will be looked at for lost digits, and factors would give the same model.
    is_watched = False

    def belief(self, final: CarryT) -> BeliefT:
        """With the caller's batch axes."""
        raise NotImplementedError

    def explain(self, outcome: Outcome[CarryT, Results]) -> NoReturn:
        """Raise the error that says why a run is not finite."""
        raise NotImplementedError

    def with_factors(self) -> Self:
        raise NotImplementedError

    def resuming(self, carry: Collection[str]) -> Self:
        """The job that goes on from a carry which has these fields."""
        return self.with_factors() if "factor" in carry else self

    def smooth(self) -> Outcome[CarryT, Results]:
        raise NotImplementedError

    def sample(self, samples: int) -> Tensor:
        raise NotImplementedError

    def simulate(self) -> Simulation:
        raise NotImplementedError

    def shortcut(self, outcome: Outcome[CarryT, Results]) -> Shortcut | None:
        return None

    def is_sound(self, final: CarryT) -> bool:
        return all(is_finite(tensor).all() for tensor in leaves(final))

    def run(self) -> Outcome[CarryT, Results]:
        with spectral_norms_held(self.call.layer):
            return self._with_enough_digits()

    def _with_enough_digits(self) -> Outcome[CarryT, Results]:
        """With covariances if they keep their digits, and otherwise again with factors."""
        layout, backend = self.call.axes.layout, self.call.backend
        # Factors cost a device's loop ten times the launches. They cost its kernel less than a wait would.
        if self.call.axes.device.type != "cpu" and self.is_watched:
            job = self.with_factors()
            if fused := scan_if_fused(job.recurrence, job.inputs, layout, backend):
                return self.checked(fused)
        outcome = scan(self.recurrence, self.inputs, layout, backend)
        strained = outcome.results.strained
        if not outcome.finite and strained is not None and strained.any():
            again = self.with_factors().run()
            reason = f"{again.report.reason}; it ran again as with square_root=True, because the covariance lost digits"
            return self.checked(again._replace(report=again.report._replace(reason=reason), repeat=None))
        return self.checked(self._warned(outcome))

    def _warned(self, outcome: Outcome[CarryT, Results]) -> Outcome[CarryT, Results]:
        coarse = outcome.results.coarse
        if not outcome.finite and coarse is not None and coarse.is_cpu and coarse.any():
            warnings.warn(COARSE, RuntimeWarning, stacklevel=4)
        return outcome

    def checked(self, outcome: Outcome[CarryT, Results]) -> Outcome[CarryT, Results]:
        if not torch.compiler.is_compiling():
            own, series, options = vars(self.call.layer), self.call.series, self.call.options
            own["last_backend"] = outcome.report
            if series.controls and options.get("control") is None:
                own["_control_shape"] = series.controls.shape
            if series.context and options.get("observation") is None:
                own["_context_shape"] = series.context.shape
        may_look = not outcome.finite and self.call.options.get("check", True) and can_inspect(leaves(outcome.final)[0])
        if may_look and not self.is_sound(outcome.final):
            for name, tensor in (*self.call.layer.named_parameters(), *self.call.layer.named_buffers()):
                if tensor.isnan().any():
                    raise ValueError(f"the filter's {name} holds NaN")
            self.explain(outcome)
        return outcome
