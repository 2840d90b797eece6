# python -m experiments.tracker
output: outputs
objects: [10, 100, 500]
frames: 200
seed: 0
