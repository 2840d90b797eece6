"""Cleaning the columns of a recording, each on its own, with no truth and no tuning."""
