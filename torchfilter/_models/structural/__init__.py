"""A time series as a sum of parts: a trend, seasons, an ARMA and a regression."""

from .components import ARMA, Regression, Seasonal, Trend
from .filter import Structural

__all__ = ["ARMA", "Regression", "Seasonal", "Structural", "Trend"]
