# @package _global_
# `lift` from a depth image and the arm's own state. Teach it with algo=distill algo.teacher=RUN, a run of `lift`.
defaults:
  - lift
  - _self_

scene:
  sensors:
    wrist: {type: camera, entity: robot, body: flange, pos: [-0.07, 0.0, 0.03], look_at: [0.0, 0.0, 0.2], fovy: 58.0, width: 32, height: 24}

task:
  name: lift_depth
  observations:
    actor:
      terms:
        to_object: null
        to_goal: null
        goal: {func: command_value}
        depth: {func: camera_depth, params: {near: 0.05, far: 0.3}}
    critic: # which a teacher reads too
      extends: actor
      terms:
        to_object: {func: hand_to_object, params: {hand: {name: robot, site_names: grasp}}}
        to_goal: {func: object_to_goal}
  randomization:
    camera_pos: {field: camera_pos, range: [-0.002, 0.002], strong: [-0.01, 0.01]}
    camera_rot: {field: camera_rot, range: [-0.01, 0.01], strong: [-0.05, 0.05]}
    camera_fovy: {field: camera_fovy, operation: scale, range: [0.99, 1.01], strong: [0.95, 1.05]}
    camera_delay: {field: camera_delay, range: [0, 0], strong: [0, 2]}
    depth_noise: {field: depth_noise, range: [0.0, 0.01], strong: [0.0, 0.04]}
    depth_dropout: {field: depth_dropout, range: [0.0, 0.02], strong: [0.0, 0.1]}

fleet: {num_envs: 256}
train: {iterations: 200}
