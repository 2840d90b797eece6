# python -m experiments.everyday
output: outputs
series: 100
steps: 100
seed: 0
