"""Kalman-type filters as PyTorch layers.

Training is in `torchfilter.training` and metrics are in `torchfilter.metrics`, so that this import stays light.
"""

from . import _old_names  # noqa: F401
from ._filters.base import Filter
from ._filters.linear import MCKF, KalmanFilter
from ._filters.nonlinear import MCUKF, ExtendedKalmanFilter, RiemannianUKF, UnscentedKalmanFilter
from ._filters.results import BackendReport, FilterResult, Forecast, Gaussian, Prediction, Simulation
from ._maths.covariance import Covariance
from ._maths.linearizations import SigmaPoints
from ._maths.manifolds import Euclidean, Manifold, Product, Sphere
from ._maths.measurement import Correction, Measurement
from ._maths.svm import MulticlassSVMLoss, l1_penalty, l2_penalty, multiclass_svm_loss
from ._maths.updates import FixedPointCorrentropy, GaussianUpdate, OneStepCorrentropy, UpdateRule
from ._models.motion import ConstantAcceleration, ConstantVelocity, MotionModel, RandomWalk
from ._models.tilt import TiltFilter

__all__ = [
    "MCKF",
    "MCUKF",
    "BackendReport",
    "ConstantAcceleration",
    "ConstantVelocity",
    "Correction",
    "Covariance",
    "Euclidean",
    "ExtendedKalmanFilter",
    "Filter",
    "FilterResult",
    "FixedPointCorrentropy",
    "Forecast",
    "Gaussian",
    "GaussianUpdate",
    "KalmanFilter",
    "Manifold",
    "Measurement",
    "MotionModel",
    "MulticlassSVMLoss",
    "OneStepCorrentropy",
    "Prediction",
    "Product",
    "RandomWalk",
    "RiemannianUKF",
    "SigmaPoints",
    "Simulation",
    "Sphere",
    "TiltFilter",
    "UnscentedKalmanFilter",
    "UpdateRule",
    "l1_penalty",
    "l2_penalty",
    "multiclass_svm_loss",
]
