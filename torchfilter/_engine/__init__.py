"""Runs a step over time, by a loop or as a kernel. It knows tensors, and no filtering."""
