# A robust constant-velocity filter, fitted without truth to the recording that `make demo` writes:
#   torchfilter fit --config configs/fit_motion.yaml
model:
  filter:
    class_path: torchfilter.training.motion_filter
    init_args:
      motion:
        class_path: torchfilter.ConstantVelocity
        init_args: {axes: 1, intensity: 0.1}
      observation_noise: 0.05
      update:
        class_path: torchfilter.FixedPointCorrentropy
      initial_variance: 1000.0
  objective: student_t
  learning_rate: 0.2
  burn_in: 3
data:
  # Real work needs different files here.
  train: outputs/demo.csv
  validation: outputs/demo.csv
  test: outputs/demo.csv
  time: time_s
  columns: [range_m]
  truth: [true_range_m]
  window: 200
trainer:
  accelerator: cpu
  max_epochs: 60
  check_val_every_n_epoch: 10
  default_root_dir: outputs
