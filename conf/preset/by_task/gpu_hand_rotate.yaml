# @package _global_
fleet: {num_envs: 16384}
algo: {steps: 8, target_kl: 0.02}
