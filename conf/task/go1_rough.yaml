# @package _global_
# The Go1 crosses bumps, slopes, stairs and blocks, which it sees through a height scan.
defaults:
  - go1_walking
  - _self_
  - override /scene: go1_rough

task:
  name: go1_rough
  episode_length_s: 10.0 # each ending is a chance to move up a row
  observations:
    actor:
      terms:
        scan: {func: height_scan, noise: 0.01, clip: [-0.5, 0.5], params: {offset: 0.3}}
  rewards:
    track_lin_vel: {weight: 3.2}
    gait: {weight: 3.0, params: {height: 0.1}}
    height: {weight: -15.0, params: {height: 0.31}}
    level: {weight: -4.0} # on a slope the trunk should tilt
    bounce: {weight: -0.5}
    wobble: {weight: -0.06}
    posture: {weight: -0.1}
    fall: {weight: -20.0}

train: {iterations: 600}
algo: {steps: 8, gamma: 0.975, entropy_weight: 0.002}
