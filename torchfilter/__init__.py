"""Kalman-type filters as PyTorch layers.

Training is in `torchfilter.training` and metrics are in `torchfilter.metrics`, so that this import stays light.
"""

from ._covariance import Covariance
from ._filters.base import Filter
from ._filters.linear import MCKF, KalmanFilter
from ._filters.nonlinear import MCUKF, ExtendedKalmanFilter, RiemannianUKF, UnscentedKalmanFilter
from ._linearizations import SigmaPoints
from ._manifolds import Euclidean, Manifold, Product, Sphere
from ._motion import ConstantAcceleration, ConstantVelocity, MotionModel, RandomWalk
from ._results import BackendReport, FilterResult, Gaussian, Prediction, Simulation
from ._svm import MulticlassSVMLoss, l1_penalty, l2_penalty, multiclass_svm_loss
from ._tilt import TiltFilter
from ._updates import Correction, FixedPointCorrentropy, GaussianUpdate, Measurement, OneStepCorrentropy, UpdateRule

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
