# python -m experiments.denoise --data DATA/uwb
output: outputs
seeds: [10, 11, 12]
signal_seeds: [100, 101, 102, 103, 104, 105, 106, 107, 108, 109]
