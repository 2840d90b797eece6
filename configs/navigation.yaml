# python -m experiments.navigation --data DATA/attitude
output: outputs
fix_noise: 0.0025
outlier_share: 0.05
# Variances of one sample of the gyroscope and of the accelerometer.
imu_noises: [[1.0e-4, 0.01], [1.0e-3, 0.1], [1.0e-2, 1]]
runs: 64
steps: null
seed: 0
