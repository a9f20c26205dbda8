# @package _global_
# MuJoCo Menagerie's Unitree G1 humanoid walks on flat ground, following velocity commands.
defaults:
  - override /scene: g1_plane

task:
  name: g1_flat
  substeps: 4
  episode_length_s: 20.0
  commands:
    velocity:
      func: VelocityCommand
      interval_s: [3.0, 8.0]
      params: {lin_vel_x: [-0.4, 0.8], lin_vel_y: [-0.3, 0.3], ang_vel_z: [-0.5, 0.5], standing: 0.05}
  actions: # the waist and the arms hold their pose
    legs: {func: JointPositionAction, params: {robot: &legs {joint_names: ".*_(hip|knee|ankle)_.*"}, scale: 0.3}}
  observations:
    actor:
      terms:
        base_lin_vel: {func: base_lin_vel, noise: 0.05}
        base_ang_vel: {func: base_ang_vel, noise: 0.1}
        projected_gravity: {func: projected_gravity, noise: 0.02}
        joint_pos: {func: joint_pos_rel, noise: 0.01, params: {robot: *legs}}
        joint_vel: {func: joint_vel, noise: 0.5, params: {robot: *legs}}
        last_action: {func: last_action}
        command: {func: command_value}
        gait_phase: {func: gait_phase, params: {period: "${task.rewards.gait.params.period}"}}
    critic:
      extends: actor
      terms:
        height: {func: root_height}
        contacts: {func: contacts}
  rewards:
    alive: {func: alive, weight: 1.0}
    track_lin_vel: {func: track_lin_vel, weight: 2.5, params: {std: 0.5}}
    track_ang_vel: {func: track_ang_vel, weight: 1.0, params: {std: 0.6}}
    gait:
      func: FeetFollowGait
      weight: 3.0
      params: {robot: {site_names: (left|right)_foot}, period: 0.7, offsets: [0.0, 0.5], height: 0.08}
    height: {func: base_height_l2, weight: -20.0, params: {height: 0.76}}
    level: {func: flat_orientation_l2, weight: -5.0}
    wobble: {func: ang_vel_xy_l2, weight: -0.05}
    posture: {func: joint_deviation_l2, weight: -1.0, params: {robot: {joint_names: ".*_hip_(roll|yaw)_joint"}}}
    action_rate: {func: action_rate_l2, weight: -0.01}
    fall: {func: failed, weight: -2.0}
  terminations:
    fell: {func: fallen, params: {max_tilt: 0.8, min_height: 0.5}}
  events:
    root: {func: ResetRoot, params: {pose: {yaw: [-3.14, 3.14]}}}
    joints: {func: ResetJoints, params: {position: [-0.05, 0.05]}}
  randomization:
    density: {field: pseudo_inertia, range: [-0.05, 0.05], strong: [-0.1, 0.1]}
    gains: {field: kp, operation: scale, range: [0.9, 1.1], strong: [0.7, 1.3]}
    push: {field: push, interval_s: [3.0, 6.0], range: [0.0, 0.2], strong: [0.0, 0.6]}
  metrics:
    lin_vel_error: {func: lin_vel_error}
    ang_vel_error: {func: ang_vel_error}

fleet: {num_envs: 512}
train: {iterations: 300}
algo: {steps: 12, minibatches: 4, epochs: 4, init_std: 0.5, target_kl: 0.025, gamma: 0.98, entropy_weight: 0.0}
