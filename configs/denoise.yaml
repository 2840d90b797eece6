# python -m experiments.denoise --data DATA/uwb
output: outputs
seeds: [10, 11, 12]
