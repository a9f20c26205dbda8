# @package _global_
# MuJoCo Menagerie's Franka Panda brings the point between its fingers to a goal.
scene:
  option: {timestep: 0.01}
  entities:
    robot:
      menagerie: franka_emika_panda
      init_state: {keyframe: home}
      collision_bodies: [] # nothing is in its way, so no world needs a mesh
      sites:
        tip: {body: hand, pos: [0.0, 0.0, 0.1034]}

task:
  name: panda_reach
  substeps: 4
  episode_length_s: 2.0
  commands:
    goal: {func: UniformCommand, params: {ranges: {x: [0.35, 0.65], y: [-0.2, 0.2], z: [0.15, 0.5]}}}
  actions:
    joints: {func: JointPositionAction, params: {robot: &arm {joint_names: "joint[1-7]"}, scale: 0.5}}
  observations:
    actor:
      terms:
        joint_pos: {func: joint_pos_rel, noise: 0.005, params: {robot: *arm}}
        joint_vel: {func: joint_vel, noise: 0.05, params: {robot: *arm}}
        goal: {func: command_value}
        to_goal: {func: hand_to_goal, params: {hand: &hand {name: robot, site_names: tip}}}
        last_action: {func: last_action}
  rewards:
    approach: {func: hand_near_goal, weight: 2.0, params: {hand: *hand, std: 0.3}}
    arrive: {func: hand_near_goal, weight: 1.0, params: {hand: *hand, std: 0.05}}
    action_rate: {func: action_rate_l2, weight: -0.05}
    speed: {func: joint_vel_l2, weight: -0.005, params: {robot: *arm}}
  events:
    joints: {func: ResetJoints, params: {robot: *arm, position: [-0.2, 0.2]}}
  randomization:
    density: {field: pseudo_inertia, range: [-0.05, 0.05], strong: [-0.15, 0.15]}
    gains: {field: kp, names: "actuator[1-7]", operation: scale, range: [0.9, 1.1], strong: [0.7, 1.3]}
  metrics:
    success: {func: hand_at_goal, reduce: last, params: {hand: *hand, radius: 0.03}}
    goal_distance: {func: hand_goal_distance, reduce: last, params: {hand: *hand}}

fleet: {num_envs: 256}
train: {iterations: 200}
algo: {steps: 16, minibatches: 4, init_std: 0.4, gamma: 0.9, target_kl: 0.02, entropy_weight: 0.0}
