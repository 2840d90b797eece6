# python -m experiments.lockout
output: outputs
tracks: 1000
seed: 1
