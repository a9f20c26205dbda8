# The Go1 with a wheel for each foot, on a plane.
defaults:
  - go1_plane
  - _self_

entities:
  robot:
    params: {wheels: true}
    init_state:
      pos: [0.0, 0.0, 0.375]
      joint_pos: {.R_hip_joint: 0.0, .L_hip_joint: 0.0, F._thigh_joint: 0.75, R._thigh_joint: 0.75, .._calf_joint: -1.5}
    actuators:
      hips: {kp: 50.0, kd: 1.0}
      knees: {kp: 50.0, kd: 1.0}
      wheels: {joint_names: .._wheel_joint, type: velocity, kd: 0.5, effort_limit: 6.0, armature: 0.002}
