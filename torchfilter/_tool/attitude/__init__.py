"""`torchfilter attitude`: from an IMU's files to its orientation."""
