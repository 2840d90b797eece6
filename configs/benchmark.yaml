# make bench, or: python -m experiments.benchmark --device cuda
output: outputs
device: cpu
rounds: 4
patience: 60
only: ""
peers: []
scaling: true
