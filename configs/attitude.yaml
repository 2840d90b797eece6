# python -m experiments.attitude --data DATA/attitude
output: outputs
start: [1.0e-6, 1.0e-7, 1.0e-4, 1.0e-9, 1.0e-2, 1.0e-7, 1.0e-6, 1.0e-7, 1.0e-4, 1.0e-5, 1.0e-3, 1, 20]
epochs: 40
learning_rate: 0.4
steps: null
