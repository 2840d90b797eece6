# python -m experiments.lorenz
output: outputs
paths: 20
steps: 3000
window: 100
batch: 32
hidden: 32
updates: 2000
rates: {learned Q and R: 0.02, StateNoise for Q: 0.005, learned gain: 0.005}
