# @package _global_
# A Go1 on wheels follows velocity commands: its legs take positions, and its wheels speeds.
defaults:
  - go1_walking
  - _self_
  - override /scene: go1_wheels

task:
  name: go1_wheeled
  commands:
    velocity: # wheels do not roll sideways
      params: {lin_vel_x: [-1.5, 1.5], lin_vel_y: [0.0, 0.0]}
  actions:
    joints: {params: {robot: &legs {joint_names: ".._(hip|thigh|calf)_joint"}, scale: 0.2}}
    wheels: {func: JointVelocityAction, params: {robot: {joint_names: .._wheel_joint}, scale: 10.0}} # rad/s
  observations:
    actor:
      terms:
        joint_pos: {params: {robot: *legs}} # a wheel's angle means nothing, and grows without bound
        gait_phase: null
  rewards:
    gait: null
    height: {params: {height: 0.35}}
    posture: {weight: -1.0, params: {robot: *legs}}
    track_ang_vel: {weight: 2.0}

train: {iterations: 200}
