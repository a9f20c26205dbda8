# @package _global_
fleet: {num_envs: 1024} # each renders an image at every step
