# @package _global_
# A Unitree Go1 trots on flat ground, following velocity commands.
# go1_walking.yaml has the task. This file has what makes it quick to learn on a plane.
defaults:
  - go1_walking
  - _self_

task:
  name: go1_flat
  observations:
    critic:
      terms:
        velocity_error: {func: velocity_error} # most of a state's value, which a critic is slow to work out
  rewards:
    miss: {func: lin_vel_error, weight: -3.0} # track_lin_vel is flat both near the command and far from it
    track_ang_vel: {weight: 2.0}
    gait: {params: {worst: 1.0}} # or one foot drags until late in the run
    fall: {weight: -40.0}

fleet: {num_envs: 1536}
algo: {optimizer: muon, steps: 4, epochs: 2, minibatches: 4, learning_rate: 3.0e-3, target_kl: 0.035, gamma: 0.96, lam: 0.8}
