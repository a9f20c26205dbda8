# @package _global_
# What all tracking tasks share. A task adds a scene, names its bodies, and may give a clip.
task:
  substeps: 4
  episode_length_s: 10.0
  commands:
    motion: {func: MotionCommand, params: {anchor: null, bodies: .*}}
  actions:
    joints: {func: MotionPositionAction, params: {scale: 0.25, ahead: 2}}
  observations:
    actor:
      terms:
        motion_joint_pos: {func: motion_joint_pos, params: {ahead: 5}}
        motion_joint_offset: {func: motion_joint_offset, noise: 0.01}
        motion_joint_vel: {func: motion_joint_vel}
        motion_root_offset: {func: motion_root_offset, noise: 0.02, clip: [-1.0, 1.0]}
        motion_root_rotation: {func: motion_root_rotation, noise: 0.02}
        motion_root_velocity: {func: motion_root_velocity}
        base_lin_vel: {func: base_lin_vel, noise: 0.05, delayed: true}
        base_ang_vel: {func: base_ang_vel, noise: 0.1, delayed: true}
        joint_vel: {func: joint_vel, noise: 0.5, delayed: true}
        last_action: {func: last_action}
    critic:
      extends: actor
      terms:
        bodies: {func: motion_body_offsets}
  rewards:
    anchor_pos: {func: track_motion, weight: 1.0, params: {quantity: anchor_pos, std: 0.3}}
    anchor_angle: {func: track_motion, weight: 0.5, params: {quantity: anchor_angle, std: 0.3}}
    body_pos: {func: track_motion, weight: 1.0, params: {quantity: body_pos, std: 0.15}}
    body_pos_fine: {func: track_motion, weight: 1.0, params: {quantity: body_pos, std: 0.05}}
    body_angle: {func: track_motion, weight: 1.0, params: {quantity: body_angle, std: 0.3}}
    body_lin_vel: {func: track_motion, weight: 1.0, params: {quantity: body_lin_vel, std: 0.6}}
    body_ang_vel: {func: track_motion, weight: 0.5, params: {quantity: body_ang_vel, std: 3.14}}
    action_rate: {func: action_rate_l2, weight: -0.01}
  terminations:
    height: {func: MotionHeightLost, params: {limit: 0.25}}
    tilt: {func: motion_tilted, params: {limit: 0.8}}
    clip_end: {func: motion_ended, time_out: true}
  events:
    root:
      func: ResetRoot
      params:
        pose: {x: [-0.02, 0.02], y: [-0.02, 0.02], z: [0.0, 0.01], yaw: [-0.1, 0.1]}
        velocity: {x: [-0.1, 0.1], y: [-0.1, 0.1]}
    joints: {func: ResetJoints, params: {position: [-0.03, 0.03]}}
  randomization:
    density: {field: pseudo_inertia, range: [-0.05, 0.05], strong: [-0.1, 0.1]}
    gains: {field: kp, operation: scale, range: [0.9, 1.1], strong: [0.7, 1.3]}
    encoder_bias: {field: encoder_bias, range: [-0.01, 0.01], strong: [-0.03, 0.03]}
    delay: {field: action_delay, range: [0, 0], strong: [0, 1]}
    push: {field: push, interval_s: [2.0, 4.0], range: [0.0, 0.2], strong: [0.0, 0.5]}
  metrics:
    body_pos_error: {func: motion_error}
    anchor_pos_error: {func: motion_error, params: {quantity: anchor_pos}}
    joint_pos_error: {func: motion_error, params: {quantity: joint_pos}}

fleet: {num_envs: 512}
algo: {steps: 12, minibatches: 4, epochs: 4, init_std: 0.4, target_kl: 0.03, gamma: 0.98, entropy_weight: 0.0}
