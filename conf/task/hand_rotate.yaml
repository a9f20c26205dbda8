# @package _global_
# A hand turns objects of several shapes about the vertical.
defaults:
  - override /scene: hand
  - override /variants: hand_objects

task:
  name: hand_rotate
  substeps: 5
  episode_length_s: 20.0
  commands:
    spin: {func: SpinCommand, params: {axis: [0.0, 0.0, 1.0]}}
  actions:
    fingers: {func: JointPositionAction, params: {scale: 0.5}}
  observations:
    actor:
      terms:
        phase: {func: gait_phase, params: {period: 1.0}} # fingers step as legs do, and a clock makes that easy to find
        joint_pos: {func: joint_pos_rel, noise: 0.01, delayed: true}
        last_action: {func: last_action}
        object: {func: hand_to_object, noise: 0.002, delayed: true, params: {hand: &hand {name: robot, site_names: grasp}}}
    critic:
      extends: actor
      terms:
        joint_vel: {func: joint_vel}
        axes: {func: object_axes}
        turn_rate: {func: object_turn_rate, clip: [-5.0, 5.0]}
        touch: {func: contacts}
  rewards:
    spin: {func: spin_up_to, weight: 4.0, params: {limit: 1.5}}
    centred: {func: hand_near_object, weight: 0.5, params: {hand: *hand, std: 0.05}}
    tumble: {func: spin_off_axis, weight: -0.05}
    action_rate: {func: action_rate_l2, weight: -0.003}
    drop: {func: failed, weight: -2.0}
  curriculum: # a hand that fears a drop from the start holds still, and never finds the turn
    drop: {func: linear_schedule, target: rewards.drop, params: {points: [[120, -2.0], [450, -50.0]]}}
    centred: {func: linear_schedule, target: rewards.centred, params: {points: [[120, 0.5], [300, 2.0]]}}
  terminations:
    dropped: {func: object_lost, params: {hand: *hand, distance: 0.08}}
  events:
    grasp:
      func: StartFromGrasp
      params: {closed: {.fj1: 0.9, .fj2: 1.3, .fj3: 1.0, thj0: 1.2, thj1: 0.8, thj2: 0.8, thj3: 1.2}}
  randomization:
    friction: {field: geom_friction, entity: object, shared: true, range: [0.8, 1.2], strong: [0.5, 1.5]}
    density: {field: pseudo_inertia, entity: object, range: [-0.1, 0.1], strong: [-0.3, 0.3]}
    gains: {field: kp, operation: scale, range: [0.9, 1.1], strong: [0.7, 1.3]}
    encoder_bias: {field: encoder_bias, range: [-0.01, 0.01], strong: [-0.05, 0.05]}
  metrics:
    spin: {func: spin}

fleet: {num_envs: 512}
train: {iterations: 700}
algo: {steps: 12, minibatches: 4, epochs: 4, init_std: 0.7, target_kl: 0.025, gamma: 0.95, lam: 0.9, entropy_weight: 0.001}
