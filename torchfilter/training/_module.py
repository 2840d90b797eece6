"""Training any filter."""

import pickle
import warnings
from contextlib import nullcontext
from typing import Any

import fsspec
import torch
from torch import Tensor, nn
from typing_extensions import Self

from .._checks import check_choice, check_count, check_positive
from .._engine.devices import widest_dtype
from .._engine.trees import present
from .._filters.base import Filter, refusal
from .._filters.beliefs import Gaussian
from .._filters.results import FilterResult
from .._filters.settings import FilterSettings
from .._maths.linalg import gaussian_log_density, is_finite
from .._maths.manifolds import Euclidean, Manifold, Product
from .._maths.rules.updates import FixedPointCorrentropy, OneStepCorrentropy
from .._maths.scoring import TruthError, within
from ..metrics import NEES, NIS, NLL, RMSE
from ._fitting import adam_with_cosine_decay
from ._lightning import LightningModule
from ._recipes import build, recipe_of

Batch = dict[str, Tensor]

_FORMAT = 1
_SUPERVISED = ("squared_error", "nll")
_OBJECTIVES = ("student_t", "likelihood", *_SUPERVISED)


class FilterModule(LightningModule):
    """Fits a filter to the batches of a `SequenceDataModule`.

    It logs `train_loss`, and for `val` and `test` the `loss` and `nis`, with `rmse`, `nll` and `nees` where there is
    truth. With several loaders each has its own, and `val_loss` is over them all. Training that turns non-finite
    raises `FloatingPointError` before the step that would spoil the parameters.

    Args:
        filter: A filter, or a module that is called like one.
        objective: Without truth, the observations' predictive likelihood: `"student_t"`, which outliers cannot
            inflate, or the Gaussian `"likelihood"`. Under either, a filter with a `likelihood` is scored by that. With
            truth, `"squared_error"` or the Gaussian `"nll"`.
        learning_rate: Adam's, which decays to 0 over the run.
        degrees_of_freedom: Of Student's t.
        bandwidth_prior: The weight of `log(σ / σ₀)²` in the loss, for each learned bandwidth. A likelihood alone
            favours wide kernels, which follow bursts of outliers.
        burn_in: The steps at the start of each sequence that the loss leaves out, while the filter settles.
        truth_indices: The entries of the state that the truth gives; by default the first ones.
        smooth: Whether the estimates are the smoother's.
    """

    def __init__(
        self,
        filter: nn.Module,
        objective: str = "student_t",
        learning_rate: float = 0.1,
        degrees_of_freedom: float = 4.0,
        bandwidth_prior: float = 0.1,
        burn_in: int = 0,
        truth_indices: list[int] | None = None,
        smooth: bool = False,
    ) -> None:
        super().__init__()
        self.filter = filter
        if objective not in _SUPERVISED and (reason := refusal(filter, "likelihood")):
            raise ValueError(f"{type(filter).__name__} has no likelihood, because {reason}")
        self.settings: dict[str, Any] = {
            "objective": check_choice("objective", objective, _OBJECTIVES),
            "learning_rate": check_positive("learning_rate", learning_rate),
            "degrees_of_freedom": check_positive("degrees_of_freedom", degrees_of_freedom),
            "bandwidth_prior": check_positive("bandwidth_prior", bandwidth_prior, or_zero=True),
            "burn_in": check_count("burn_in", burn_in, least=0),
            "truth_indices": None if truth_indices is None else [int(index) for index in truth_indices],
            "smooth": bool(smooth),
        }
        kinds = {"rmse": RMSE, "nll": NLL, "nees": NEES, "nis": NIS}
        self.metrics = nn.ModuleDict(
            {f"{stage}_{name}": kind() for stage in ("val", "test") for name, kind in kinds.items()}
        )
        # For each loader, the loss's sum and count in each batch.
        self._totals: dict[int, list[Tensor]] = {}

    @property
    def learning_rate(self) -> float:
        """Lightning's `lr_find` sets it."""
        return self.settings["learning_rate"]

    @learning_rate.setter
    def learning_rate(self, value: float) -> None:
        vars(self).setdefault("settings", {})["learning_rate"] = value

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_totals": {}})

    def forward(self, batch: Batch, **options: Any) -> FilterResult:
        """Run the filter on a batch."""
        layer: Any = self.filter
        inputs: dict[str, Any] = {key: value for key, value in batch.items() if key not in ("truth", "observations")}
        if "start" in inputs:
            inputs["initial"] = Gaussian(inputs.pop("start")[:, 0], layer.initial_covariance)
        if isinstance(layer, Filter) and not layer._takes_time_steps and "time_steps" in inputs:
            _warn_if_uneven(inputs.pop("time_steps"))
        controls = [inputs.pop("controls")] if isinstance(layer, Filter) and "controls" in inputs else []
        return (layer.smooth if self.settings["smooth"] else layer)(
            batch["observations"], *controls, **inputs, **options
        )

    def training_step(self, batch: Batch) -> Tensor:
        try:
            total, count = self._loss(batch, self._run(batch, covariance=self.settings["objective"] == "nll"))
        except FloatingPointError as error:
            raise self._non_finite(str(error)) from None
        # Processes hold unequal numbers of steps, so each divides by the average number and DDP's mean comes out right.
        loss = total / self.trainer.strategy.reduce(count, reduce_op="mean").clamp(min=1 / self.trainer.world_size)
        for rule in self.filter.modules():
            if isinstance(rule, FixedPointCorrentropy | OneStepCorrentropy):
                loss = loss + self.settings["bandwidth_prior"] * rule.log_factor.square()
        if self.trainer.world_size > 1:
            # DDP waits for every parameter, even a noise that the batch has replaced.
            loss = loss + 0 * sum(parameter.sum() for parameter in self.parameters())
        if not is_finite(loss):
            raise self._non_finite("the loss is not finite")
        self.log("train_loss", loss, prog_bar=True, batch_size=len(batch["observations"]), sync_dist=True)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if getattr(self.trainer.precision_plugin, "scaler", None) is not None:
            return  # Loss scaling overflows on purpose, and skips those steps itself.
        for name, parameter in self.named_parameters():
            if parameter.grad is not None and not is_finite(parameter.grad).all():
                raise self._non_finite(f"the gradient of {name} is not finite")

    def validation_step(self, batch: Batch, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        self._evaluate("val", batch, dataloader_idx)

    def test_step(self, batch: Batch, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        self._evaluate("test", batch, dataloader_idx)

    def on_validation_epoch_end(self) -> None:
        self._log_loss("val")

    def on_test_epoch_end(self) -> None:
        self._log_loss("test")

    def predict_step(self, batch: Batch, batch_idx: int = 0, dataloader_idx: int = 0) -> dict[str, Tensor]:
        result = self(batch)._asdict()
        kept = {
            name: result[name]
            for name in ("mean", "covariance", "weights", "log_likelihood")
            if result.get(name) is not None
        }
        return kept | ({"lengths": batch["lengths"]} if "lengths" in batch else {})

    def configure_optimizers(self) -> Any:
        # A squared error has units, and in small ones its gradient would drown in Adam's usual epsilon.
        return adam_with_cosine_decay(self, self.learning_rate, epsilon=1e-16)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchfilter"] = {"format": _FORMAT, "settings": self.settings, "filter": recipe_of(self.filter)}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        _own_section(checkpoint, "the checkpoint")

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: Any,
        map_location: Any = "cpu",
        hparams_file: None = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        *,
        filter: nn.Module | None = None,
        **settings: Any,
    ) -> Self:
        """Rebuild a module from tensors and plain data; nothing in the file is run or imported.

        Args:
            checkpoint_path: The file, or a URL that fsspec opens.
            map_location: As for `torch.load`.
            hparams_file: Not used: the settings are in the checkpoint.
            strict: As for `load_state_dict`.
            weights_only: `False` lets a file that you trust hold any Python object, as for `torch.load`.
            filter: A filter to load the parameters into. It is needed if the saved one held your own functions.
            **settings: Replace the saved arguments of `FilterModule`.
        """
        if hparams_file is not None:
            raise ValueError("hparams_file is not used; pass the settings to replace as keywords")
        is_url = isinstance(checkpoint_path, str) and "://" in checkpoint_path
        try:
            with fsspec.open(checkpoint_path) if is_url else nullcontext(checkpoint_path) as file:
                checkpoint = torch.load(file, map_location, weights_only=weights_only is not False)
        except (pickle.UnpicklingError, EOFError, KeyError, IndexError, RuntimeError) as error:
            raise ValueError(f"{checkpoint_path} is damaged, or holds more than tensors and plain data") from error
        saved, state = _own_section(checkpoint, checkpoint_path), checkpoint["state_dict"]
        if filter is None:
            if saved["filter"] is None:
                raise ValueError(f"{checkpoint_path} was saved from a filter with code of its own; pass it as filter=")
            filter = build(saved["filter"], {key.removeprefix("filter."): value for key, value in state.items()})
        module = cls(filter, **saved["settings"] | settings)
        module.load_state_dict(state, strict is not False)
        return module

    def _run(self, batch: Batch, **options: Any) -> FilterResult:
        scores_itself = any(isinstance(x, FilterSettings) and x.likelihood is not None for x in self.filter.modules())
        if self.settings["objective"] == "student_t" and not scores_itself:
            options["degrees_of_freedom"] = self.settings["degrees_of_freedom"]
        return self(batch, **options)

    def _loss(self, batch: Batch, result: FilterResult) -> tuple[Tensor, Tensor]:
        """The sum of the loss, and the number of entries that it is over."""
        objective = self.settings["objective"]
        if objective in _SUPERVISED:
            if "truth" not in batch:
                raise ValueError(f"the objective {objective!r} needs truth in the data")
            mean, covariance, manifold = self._matching_truth(result, batch["truth"])
            seen = TruthError(
                mean, batch["truth"], batch.get("lengths"), manifold, covariance if objective == "nll" else None
            )
            counts = seen.known.sum(-1, dtype=mean.dtype)
            losses = seen.error.square().sum(-1)
            if objective == "nll":
                losses = -gaussian_log_density(seen.factor(present(covariance)), seen.error, counts)
        else:
            losses, observations = -result.log_likelihood, batch["observations"]
            counts = (is_finite(observations) & within(batch.get("lengths"), observations)).sum(-1, dtype=losses.dtype)
        counted = slice(self.settings["burn_in"], None)
        return losses[:, counted].sum(), counts[:, counted].sum()

    def _matching_truth(self, result: FilterResult, truth: Tensor) -> tuple[Tensor, Tensor | None, Manifold]:
        """The part of the estimate that the truth gives, and the manifold of that part."""
        size = result.mean.shape[-1]
        indices = self.settings["truth_indices"] or list(range(truth.shape[-1]))
        if len(indices) != truth.shape[-1] or not all(0 <= index < size for index in indices):
            raise ValueError(f"truth_indices must pick {truth.shape[-1]} of the state's {size} entries, got {indices}")
        states, _ = self._manifolds(result)
        covariance = None if result.covariance is None else result.covariance[..., indices, :][..., indices]
        return result.mean[..., indices], covariance, _part_of(states, indices)

    def _manifolds(self, result: FilterResult) -> tuple[Manifold, Manifold]:
        """Those of the filter; or, for a module of the user's, of the first one in it that has such a state."""
        size, innovation = result.mean.shape[-1], getattr(result, "innovation", None)
        readings = 1 if innovation is None else innovation.shape[-1]
        for layer in self.filter.modules():
            if isinstance(layer, Filter) and layer._state_size in (None, size):
                return layer._manifolds(size, readings)
        return Euclidean(size), Euclidean(readings)

    def _evaluate(self, stage: str, batch: Batch, loader: int) -> None:
        has_innovation = not isinstance(self.filter, Filter) or self.filter._has_innovation
        result = self._run(batch, extras=["innovation_covariance"] * has_innovation)
        self._totals.setdefault(loader, []).append(torch.stack(self._loss(batch, result)).to(widest_dtype(self.device)))
        updates: dict[str, tuple[Tensor | None, ...]] = {}
        _, observations = self._manifolds(result)
        if has_innovation and observations._flat:
            updates["nis"] = result.innovation, result.innovation_covariance
        manifold = None
        if (truth := batch.get("truth")) is not None:
            mean, covariance, manifold = self._matching_truth(result, truth)
            updates |= {"rmse": (mean, truth), "nll": (mean, covariance, truth), "nees": (mean, covariance, truth)}
        for name, arguments in updates.items():
            metric = self._logged_metric(f"{stage}_{name}", f"metrics.{stage}_{name}", loader)
            metric.manifold = manifold
            metric.update(*arguments, batch.get("lengths"))

    def _log_loss(self, stage: str) -> None:
        loaders, self._totals = self._totals, {}
        groups = {f"/dataloader_idx_{index}": totals for index, totals in loaders.items() if len(loaders) > 1}
        for suffix, totals in {"": [each for own in loaders.values() for each in own], **groups}.items():
            if totals:
                total, count = self.trainer.strategy.reduce(torch.stack(totals).sum(0), reduce_op="sum")
                name = f"{stage}_loss{suffix}"
                self.log(name, total / count, prog_bar=not suffix, sync_dist=True, add_dataloader_idx=False)

    def _non_finite(self, cause: str) -> FloatingPointError:
        kept = getattr(self.trainer.checkpoint_callback, "best_model_path", "")
        last = f"; the last good checkpoint is {kept}" if kept else ""
        return FloatingPointError(f"training stopped at step {self.global_step}: {cause}{last}")


def _warn_if_uneven(time_steps: Tensor) -> None:
    steps = time_steps[time_steps > 0]
    if steps.numel() and steps.max() > 1.5 * steps.min():
        message = "the time_steps are uneven, but this filter is not built from a motion model and takes them as even"
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def _part_of(manifold: Manifold, indices: list[int]) -> Manifold:
    if isinstance(manifold, Euclidean):
        return Euclidean(len(indices), [place for place, index in enumerate(indices) if index in manifold.angles])
    if indices == list(range(manifold.size)):
        return manifold
    if not isinstance(manifold, Product):
        raise ValueError(f"the truth must give all of a point on {manifold!r}, in order")
    parts, first = [], 0
    for factor in manifold.manifolds:
        if own := [index - first for index in indices if first <= index < first + factor.size]:
            parts.append(_part_of(factor, own))
        first += factor.size
    if indices != sorted(indices):
        raise ValueError(f"truth_indices must ascend on a product of manifolds, got {indices}")
    return Product(*parts)


def _own_section(checkpoint: object, name: object) -> dict[str, Any]:
    section = checkpoint.get("torchfilter") if isinstance(checkpoint, dict) else None
    if not isinstance(section, dict):
        raise ValueError(f"{name} was not saved by a FilterModule")
    if section.get("format") != _FORMAT:
        raise ValueError(
            f"{name} has format {section.get('format')}, and this version reads {_FORMAT}; upgrade torchfilter"
        )
    return section
