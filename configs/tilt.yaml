# python -m experiments.tilt --data DATA/imu
output: outputs
start: [1.0e-6, 1.0e-3, 1.0e-8, 1.0e-2]
epochs: 60
learning_rate: 0.4
seed: 0
