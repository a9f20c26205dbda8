# @package _global_
# What go1_flat, go1_rough and go1_wheeled share: a Unitree Go1 follows velocity commands.
defaults:
  - override /scene: go1_plane

task:
  name: go1_walking
  substeps: 4
  episode_length_s: 20.0
  commands:
    velocity:
      func: VelocityCommand
      interval_s: [3.0, 8.0]
      params: {lin_vel_x: [-1.0, 1.0], lin_vel_y: [-0.5, 0.5], ang_vel_z: [-1.0, 1.0], standing: 0.05}
  actions:
    joints: {func: JointPositionAction, params: {scale: 0.3}}
  observations:
    actor:
      terms:
        base_lin_vel: {func: base_lin_vel, noise: 0.1, delayed: true}
        base_ang_vel: {func: base_ang_vel, noise: 0.2, delayed: true}
        projected_gravity: {func: projected_gravity, noise: 0.05, delayed: true}
        joint_pos: {func: joint_pos_rel, noise: 0.01, delayed: true}
        joint_vel: {func: joint_vel, noise: 1.0, delayed: true}
        last_action: {func: last_action}
        command: {func: command_value}
        gait_phase: {func: gait_phase, params: {period: "${task.rewards.gait.params.period}"}}
    critic:
      extends: actor
      terms:
        height: {func: root_height}
        contacts: {func: contacts, params: {sensor: feet}}
  rewards:
    track_lin_vel: {func: track_lin_vel, weight: 2.5, params: {std: 0.45}}
    track_ang_vel: {func: track_ang_vel, weight: 1.0, params: {std: 0.5}}
    gait:
      func: FeetFollowGait
      weight: 5.0 # with less, the rear feet drag until late in the run
      params:
        sensor: feet
        robot: {site_names: "(FR|FL|RR|RL)(_foot)?"}
        period: 0.4
        offsets: [0.0, 0.5, 0.5, 0.0]
        height: 0.08
        rest_height: 0.02
    height: {func: base_height_l2, weight: -60.0, params: {height: 0.28}}
    level: {func: flat_orientation_l2, weight: -40.0}
    bounce: {func: lin_vel_z_l2, weight: -1.0}
    wobble: {func: ang_vel_xy_l2, weight: -0.1}
    posture: {func: joint_deviation_l2, weight: -0.3}
    stance: {func: joint_deviation_l2, weight: -2.0, params: {robot: {joint_names: .._hip_joint}}}
    fall: {func: failed, weight: -15.0}
    action_rate: {func: action_rate_l2, weight: -0.015}
  terminations:
    fell: {func: fallen, params: {max_tilt: 1.0, min_height: 0.15}}
  events:
    root: {func: ResetRoot, params: {pose: {yaw: [-3.14, 3.14], z: [0.0, 0.03]}}}
    joints: {func: ResetJoints, params: {position: [-0.1, 0.1]}}
  randomization:
    friction: {field: geom_friction, names: "[FR][RL](_foot.*)?", shared: true, range: [0.4, 1.2], strong: [0.2, 1.5]}
    payload: {field: payload, names: trunk, range: [0.0, 3.0], strong: [0.0, 6.0]}
    density: {field: pseudo_inertia, range: [-0.05, 0.05], strong: [-0.1, 0.1]} # mass and inertia, about 10%
    motor_strength: {field: motor_strength, shared: true, range: [0.85, 1.15], strong: [0.7, 1.3]}
    encoder_bias: {field: encoder_bias, range: [-0.015, 0.015], strong: [-0.04, 0.04]}
    delay: {field: action_delay, range: [0, 0], strong: [0, 1]}
    push: {field: push, interval_s: [3.0, 6.0], range: [0.0, 0.5], strong: [0.0, 1.0]}
  metrics:
    lin_vel_error: {func: lin_vel_error}
    ang_vel_error: {func: ang_vel_error}

# Many worlds and short rounds, because the terms cost about the same for each step however many worlds take it.
fleet: {num_envs: 1024}
train: {iterations: 320}
algo: {steps: 6, minibatches: 5, epochs: 5, init_std: 0.6, target_kl: 0.025, gamma: 0.965, lam: 0.9, entropy_weight: 0.0}
