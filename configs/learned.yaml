# python -m experiments.learned --data DATA/uwb
output: outputs
learning_rates: [0.003, 0.01, 0.03]
epochs: 20
seed: 0
