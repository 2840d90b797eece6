"""Kalman-type filters as PyTorch layers.

Training is in `torchfilter.training` and metrics are in `torchfilter.metrics`, so that this import stays light.
"""

from . import _old_names  # noqa: F401
from ._export import export_c, export_onnx
from ._filters.base import Filter
from ._filters.beliefs import Gaussian, Mixture, Particles, Prediction
from ._filters.fitting.errors import standard_errors
from ._filters.fitting.fit import FitReport, fit
from ._filters.imm import IMM
from ._filters.linear import MCKF, KalmanFilter
from ._filters.nonlinear import MCUKF, ExtendedKalmanFilter, RiemannianUKF, UnscentedKalmanFilter
from ._filters.particle import ParticleFilter
from ._filters.results import BackendReport, FilterResult, Forecast, IMMResult, Simulation
from ._filters.streaming import Stream
from ._maths.covariance import Covariance
from ._maths.linearizations.unscented import SigmaPoints
from ._maths.manifolds import SE3, SO3, Euclidean, Manifold, Product, Sphere
from ._maths.noises import StateNoise
from ._maths.rules.measurement import Correction, Measurement
from ._maths.rules.updates import FixedPointCorrentropy, GaussianUpdate, OneStepCorrentropy, UpdateRule
from ._maths.stencils import PartlyFixed
from ._maths.svm import MulticlassSVMLoss, l1_penalty, l2_penalty, multiclass_svm_loss
from ._models.attitude import AttitudeFilter, AttitudeResult
from ._models.motion import ConstantAcceleration, ConstantVelocity, MotionModel, RandomWalk
from ._models.structural import ARMA, Regression, Seasonal, Structural, Trend
from ._models.tilt import TiltFilter
from ._networks.channels import ChannelFilter
from ._networks.learned_gain import LearnedGain
from ._tool.denoising.function import denoise
from ._tool.plotting import plot
from ._version import __version__ as __version__

__all__ = [
    "ARMA",
    "IMM",
    "MCKF",
    "MCUKF",
    "SE3",
    "SO3",
    "AttitudeFilter",
    "AttitudeResult",
    "BackendReport",
    "ChannelFilter",
    "ConstantAcceleration",
    "ConstantVelocity",
    "Correction",
    "Covariance",
    "Euclidean",
    "ExtendedKalmanFilter",
    "Filter",
    "FilterResult",
    "FitReport",
    "FixedPointCorrentropy",
    "Forecast",
    "Gaussian",
    "GaussianUpdate",
    "IMMResult",
    "KalmanFilter",
    "LearnedGain",
    "Manifold",
    "Measurement",
    "Mixture",
    "MotionModel",
    "MulticlassSVMLoss",
    "OneStepCorrentropy",
    "ParticleFilter",
    "Particles",
    "PartlyFixed",
    "Prediction",
    "Product",
    "RandomWalk",
    "Regression",
    "RiemannianUKF",
    "Seasonal",
    "SigmaPoints",
    "Simulation",
    "Sphere",
    "StateNoise",
    "Stream",
    "Structural",
    "TiltFilter",
    "Trend",
    "UnscentedKalmanFilter",
    "UpdateRule",
    "denoise",
    "export_c",
    "export_onnx",
    "fit",
    "l1_penalty",
    "l2_penalty",
    "multiclass_svm_loss",
    "plot",
    "standard_errors",
]
