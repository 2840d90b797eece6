"""Orientation from a gyroscope, an accelerometer and perhaps a magnetometer."""

from .filter import AttitudeFilter, AttitudeResult

__all__ = ["AttitudeFilter", "AttitudeResult"]
