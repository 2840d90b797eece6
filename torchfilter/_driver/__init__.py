"""Runs a step over time. It knows no filtering."""

from .dispatch import BACKENDS, scan

__all__ = ["BACKENDS", "scan"]
