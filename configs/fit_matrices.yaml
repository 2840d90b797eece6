# An MCKF given by its matrices, fitted to the truth in the recording that `make demo` writes:
#   torchfilter fit --config configs/fit_matrices.yaml
model:
  filter:
    class_path: torchfilter.MCKF
    init_args:
      transition: [[1, 0.1], [0, 1]]
      observation: [[1, 0]]
      process_noise: [0.0001, 0.01]
      observation_noise: 0.01
      initial: {mean: [0, 0], covariance: [1000, 1]}
      method: one_step
  objective: nll
  burn_in: 10
data:
  train: outputs/demo.csv
  columns: [range_m]
  truth: [true_range_m]
  window: 200
trainer:
  accelerator: cpu
  max_epochs: 60
  default_root_dir: outputs
