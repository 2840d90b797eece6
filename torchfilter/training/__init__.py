"""Training through Lightning."""

from ._classifier import LinearClassifier, cross_validate_classifier
from ._csv_data import CsvDataModule
from ._data import SequenceDataModule
from ._module import FilterModule
from ._recipes import motion_filter

__all__ = [
    "CsvDataModule",
    "FilterModule",
    "LinearClassifier",
    "SequenceDataModule",
    "cross_validate_classifier",
    "motion_filter",
]
