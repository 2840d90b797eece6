# python -m experiments.seasons
output: outputs
# The share of the months that get an outlier.
share: 0.05
seeds: 10
# The most that are taken of each series, from its end.
months: 1000
