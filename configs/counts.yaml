# python -m experiments.counts
output: outputs
# The median rate, and the variance of a step of its logarithm.
cases: [[0.3, 0.05], [3, 0.05], [100, 0.05], [10, 0.3]]
persistence: 0.95
runs: 32
steps: 300
particles: 10000
