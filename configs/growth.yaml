# python -m experiments.growth
output: outputs
runs: 200
steps: 200
impulse_share: 0.1
impulse_variance: 1000
widths: [1, 2, 3, 5]
noises: [1, 10, 100]
epochs: 100
seed: 0
