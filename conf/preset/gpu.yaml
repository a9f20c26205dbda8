# @package _global_
# Warp, with the worlds, rounds and networks that the field uses on one GPU.
# A task keeps its own gamma and init_std, which go with its rewards and its actions. `by_task/` has the exceptions.
defaults:
  - override /backend: warp

fleet: {num_envs: 4096}
train: {iterations: 1500}
algo:
  actor: {hidden: [512, 256, 128], activation: elu}
  critic: {hidden: [512, 256, 128], activation: elu}
  optimizer: adam
  steps: 24
  epochs: 5
  minibatches: 4
  learning_rate: 1e-3
  target_kl: 0.01
  lam: 0.95
  entropy_weight: 0.005
