# python -m experiments.modes --data DATA/uwb
output: outputs
intensities: [0.1, 0.3, 1, 3]
noises: [0.003, 0.01, 0.03, 0.1]
window: 500
epochs: 40
seed: 0
