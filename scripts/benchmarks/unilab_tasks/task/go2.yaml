# @package _global_
# UniLab's go2_joystick_flat: its model, steps, observations and batch, and like rewards. The script names the file.
scene:
  option: {timestep: 0.01, cone: elliptic, impratio: 100.0}
  terrain: {type: plane}
  entities:
    robot:
      file: ???
      init_state: {pos: [0.0, 0.0, 0.3], joint_pos: {F._thigh_joint: 0.8, R._thigh_joint: 1.0, .._calf_joint: -1.5}}
      sites:
        FL_foot: {body: FL_calf, pos: &foot [0.0, 0.0, -0.213]}
        FR_foot: {body: FR_calf, pos: *foot}
        RL_foot: {body: RL_calf, pos: *foot}
        RR_foot: {body: RR_calf, pos: *foot}
  sensors:
    feet: {type: contact, entity: robot, geom_names: "[FR][LR]"}

task:
  name: go2
  substeps: 2
  episode_length_s: 20.0
  commands:
    velocity: {func: VelocityCommand, params: {lin_vel_x: [-0.6, 1.0], lin_vel_y: [-0.4, 0.4], ang_vel_z: [-0.8, 0.8]}}
  actions:
    joints: {func: JointPositionAction, params: {scale: 0.25}}
  observations:
    actor:
      terms:
        base_ang_vel: {func: base_ang_vel}
        projected_gravity: {func: projected_gravity}
        joint_pos: {func: joint_pos_rel}
        joint_vel: {func: joint_vel}
        last_action: {func: last_action}
        command: {func: command_value}
        gait_phase: {func: gait_phase, params: {period: 0.5}}
    critic:
      extends: actor
      terms:
        base_lin_vel: {func: base_lin_vel}
  rewards:
    track_lin_vel: {func: track_lin_vel, weight: 1.0}
    track_ang_vel: {func: track_ang_vel, weight: 0.2}
    bounce: {func: lin_vel_z_l2, weight: -5.0}
    wobble: {func: ang_vel_xy_l2, weight: -0.1}
    height: {func: base_height_l2, weight: -100.0, params: {height: 0.3}}
    action_rate: {func: action_rate_l2, weight: -0.005}
    posture: {func: joint_deviation_l2, weight: -0.1}
    gait:
      func: FeetFollowGait
      weight: 4.0
      params: {robot: {site_names: .._foot}, period: 0.5, offsets: [0.0, 0.5, 0.5, 0.0], height: 0.08, rest_height: 0.02}
  terminations:
    fell: {func: fallen, params: {max_tilt: 1.047, min_height: 0.0}}
  events:
    root:
      func: ResetRoot
      params:
        pose: {x: &half [-0.5, 0.5], y: *half, yaw: [-3.14, 3.14]}
        velocity: {x: *half, y: *half, z: *half, roll: *half, pitch: *half, yaw: *half}
  randomization:
    kp: {field: kp, operation: set, range: [31.5, 38.5]}
    kd: {field: kd, operation: set, range: [0.45, 0.55]}

fleet: {num_envs: 1024}
algo:
  actor: {activation: elu}
  critic: {activation: elu}
  steps: 24
  epochs: 5
  minibatches: 4
  init_std: 0.5
  learning_rate: 3e-4
  target_kl: 0.01
  gamma: 0.99
  entropy_weight: 0.001
  bf16: false # as in UniLab
