# python -m experiments.motions --data DATA/motions
output: outputs
seeds: 5
folds: 3
width: 64
steps: 150
learning_rate: 0.01
median_widths: [3, 5, 7]
gru_widths: [16, 32, 64]
noises: [0.03, 0.1, 0.3]
