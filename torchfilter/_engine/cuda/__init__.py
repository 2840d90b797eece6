"""The CUDA target: unrolled programs as CUDA C, with a thread for each sequence."""
