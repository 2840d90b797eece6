# python -m experiments.gnss --data DATA/gnss
output: outputs
widths: [1, 2, 4]
intensities: [0.3, 3, 30]
noises: [0.3, 1, 3, 10, 30]
epochs: 25
seed: 0
