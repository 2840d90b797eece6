# python -m experiments.disc
output: outputs
seeds: 5
sequences: 1600
steps: 40
epochs: 8
learning_rates: [0.003, 0.01, 0.03]
