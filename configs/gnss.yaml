# python -m experiments.gnss --data DATA/gnss
output: outputs
widths: [1, 2, 4]
intensities: [0.3, 3]
noises: [1, 10]
epochs: 25
seed: 0
