# python -m experiments.rotation
output: outputs
runs: 100
steps: 1000
widths: [2, 3, 5]
sweep: [0.5, 0.7, 1, 1.5, 2, 3, 4, 6, 8, 12, 20, 40]
epochs: 100
seed: 0
