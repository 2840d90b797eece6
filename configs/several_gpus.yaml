# Two nodes of four GPUs. No GPU has run this. Add it after a model's config, and start it on each node with
# MASTER_ADDR, MASTER_PORT and NODE_RANK set, or under SLURM or torchrun:
#   torchfilter fit --config configs/fit_motion.yaml --config configs/several_gpus.yaml
trainer:
  accelerator: gpu
  devices: 4
  num_nodes: 2
  strategy: ddp
data:
  dtype: float32
  batch_size: 256
