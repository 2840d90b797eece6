"""A stream's arguments, which have plain shapes."""

from typing import Any

import numpy as np
import torch

from ..._arrays import as_tensor, is_pandas

_PLAIN = {np.ndarray, list, tuple, float}
# Each as the caller knows it, with the axes that one track's value has.
_ARGUMENTS = {
    "observations": ("y", ["m"]),
    "controls": ("control", ["k"]),
    "magnetometer": ("magnetometer", ["3"]),
    "time_steps": ("time", []),
    "observation_noise": ("observation_noise", ["m", "m"]),
    "observation": ("observation", ["m", "n"]),
    "mean": ("belief.mean", ["n"]),
    "covariance": ("belief.covariance", ["n", "n"]),
    "candidates": ("candidates", ["m"]),
    "candidate_noise": ("observation_noise", ["m", "m"]),
}


def as_array(name: str, value: Any) -> np.ndarray:
    """A masked entry becomes NaN."""
    if type(value) not in _PLAIN and (isinstance(value, (torch.Tensor, np.ma.MaskedArray)) or is_pandas(value)):
        tensor = as_tensor(_label(name), value).detach().cpu()
        return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)
    try:
        return np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise TypeError(f"{_label(name)} must be numbers ({error})") from None


def check_numbers(name: str, array: np.ndarray) -> None:
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{_label(name)} must be real numbers, with NaN for a missing one; got {array.tolist()!r:.60}")


def as_covariance(name: str, value: Any, size: int) -> np.ndarray:
    """A variance, or a vector of variances, as a matrix."""
    array = value if type(value) is np.ndarray else as_array(name, value)
    if array.ndim > 1:
        return array
    check_numbers(name, array)
    return np.diag(array if array.ndim else array.repeat(size))


def for_each_track(name: str, array: np.ndarray, count: int, has_axis: bool) -> np.ndarray:
    """With a row for each track, or one for all. What has a row for each candidate has that as its second axis."""
    check_numbers(name, array)
    label, axes = _ARGUMENTS.get(name, (name, None))
    if name.startswith("candidate"):
        return array[None]
    if not has_axis and (axes is None or array.ndim == len(axes) or (array.ndim, len(axes)) == (0, 1)):
        return array.reshape(1, 1) if axes and not array.ndim else array[None]
    if axes and array.shape == (0,) and not count:
        return array.reshape((0,) * (1 + len(axes)))
    may_be_shared = name != "observations"
    if axes is not None and array.ndim == len(axes) and may_be_shared:
        return array[None]
    has_rows = array.ndim and (len(array) == count or (len(array) == 1 and may_be_shared))
    if has_axis and has_rows and (axes is None or array.ndim == len(axes) + 1):
        return array
    shapes = [[f"{count} tracks", *(["..."] if axes is None else axes)]] * has_axis
    shapes += [axes] if axes is not None and (may_be_shared or not has_axis) else []
    expected = " or ".join(f"[{', '.join(shape)}]" for shape in shapes)
    raise ValueError(f"{label} must have shape {expected}, got {list(array.shape)}")


def check_sizes(given: dict[str, np.ndarray], own: int | None, state: tuple[int, ...] | None, has_sensor: bool) -> None:
    """That a reading, its noise and its matrix suit one another, and the filter's `own` size of a reading."""
    name, noise = ("candidates", "candidate_noise") if "candidates" in given else ("observations", "observation_noise")
    if name not in given:
        return
    size, is_another = given[name].shape[-1], has_sensor or "observation" in given
    if own not in (None, size) and not (is_another and noise in given):
        remedy = "; another sensor needs both observation= and observation_noise="
        raise ValueError(f"{_label(name)} must have {own} entries in a reading, got {size}{remedy}")
    if "observation" in given and state and (shape := given["observation"].shape[1:]) != (size, *state):
        raise ValueError(f"observation must have shape {[size, *state]}, got {list(shape)}")
    # On a manifold it may be smaller, which the filter judges.
    if noise in given and not ((shape := given[noise].shape[-2:])[0] == shape[1] <= size):
        raise ValueError(f"observation_noise must have shape {[size, size]}, got {list(shape)}")


def _label(name: str) -> str:
    return _ARGUMENTS.get(name, (name,))[0]
