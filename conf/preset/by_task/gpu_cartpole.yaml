# @package _global_
train: {iterations: 150}
algo:
  actor: {hidden: [32, 32]}
  critic: {hidden: [32, 32]}
  steps: 16
