# python -m experiments.sphere
output: outputs
sizes: [3, 10, 30, 100, 200]
learned_sizes: [3, 10, 30, 100, 200]
runs: 8
steps: 100
particle_count: 1000
epochs: 50
seed: 0
