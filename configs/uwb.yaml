# python -m experiments.uwb --data DATA/uwb
output: outputs
widths: [2, 3, 5]
intensities: [0.1, 0.3, 1, 3]
noises: [0.003, 0.01, 0.03, 0.1]
window: 500
epochs: 100
seed: 0
