# @package _global_
# Swing a pole up and balance it. Learns in seconds.
defaults:
  - override /scene: cartpole

task:
  name: cartpole
  substeps: 4
  episode_length_s: 8.0
  actions:
    force: {func: ControlAction, params: {scale: 10.0}}
  observations:
    actor:
      terms:
        cart: {func: joint_pos_rel, params: {robot: {joint_names: slider}}}
        pole: {func: joint_sin_cos, params: {robot: {joint_names: hinge}}}
        velocity: {func: joint_vel}
  rewards:
    balanced: {func: mjfleet_tasks.cartpole.balanced, weight: 1.0}
    effort: {func: action_l2, weight: -0.02}
  events:
    start: {func: ResetJoints, params: {position: [-0.5, 0.5], velocity: [-0.5, 0.5]}}
  randomization:
    density: {field: pseudo_inertia, names: cart|pole, range: [-0.1, 0.1], strong: [-0.3, 0.3]}
    motor_strength: {field: motor_strength, range: [0.9, 1.1], strong: [0.6, 1.4]}
    damping: {field: dof_damping, names: hinge, range: [0.0, 0.002], strong: [0.0, 0.01]}
  metrics:
    upright: {func: mjfleet_tasks.cartpole.upright}
    success: {func: mjfleet_tasks.cartpole.is_up, reduce: last}

fleet: {num_envs: 256}
train: {iterations: 60}
algo:
  actor: {hidden: [64, 64]}
  critic: {hidden: [64, 64]}
  steps: 32
  gamma: 0.98
  init_std: 0.8
