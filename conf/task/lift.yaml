# @package _global_
# An arm picks up objects of several shapes, and holds them at a goal.
defaults:
  - override /scene: arm_table
  - override /variants: shapes

task:
  name: lift
  substeps: 4
  episode_length_s: 2.4
  commands:
    goal: {func: UniformCommand, params: {ranges: {x: [0.34, 0.5], y: [-0.1, 0.1], z: [0.12, 0.22]}}}
  actions:
    arm:
      func: DifferentialIkAction
      params:
        hand: {name: robot, site_names: grasp, joint_names: waist|shoulder|elbow|forearm|wrist|flange}
        scale: 0.04
        workspace: [[0.25, 0.6], [-0.2, 0.2], [0.02, 0.3]]
    gripper: {func: GripperAction, params: {robot: {joint_names: .*_finger}, closed: -0.01, open: 0.06}}
  observations:
    actor:
      terms:
        hand: {func: site_pos, params: {robot: {site_names: grasp}}}
        fingers: {func: joint_pos_rel, params: {robot: {joint_names: .*_finger}}}
        touch: {func: contacts, params: {sensor: fingers}}
        to_object: {func: hand_to_object, noise: 0.002, params: {hand: &hand {name: robot, site_names: grasp}}}
        to_goal: {func: object_to_goal, noise: 0.002}
        last_action: {func: last_action, clip: [-1.0, 1.0]}
  rewards:
    approach: {func: hand_near_object, weight: 1.0, params: {hand: *hand, std: 0.15}}
    surround: {func: hand_near_object, weight: 1.0, params: {hand: *hand, std: 0.03}}
    grasp: {func: grasped, weight: 1.0}
    lift: {func: lifted, weight: 3.0, params: {height: 0.06}}
    carry: {func: carried_near_goal, weight: 5.0, params: {std: 0.2}}
    arrive: {func: carried_near_goal, weight: 2.0, params: {std: 0.04}}
    # Beyond 1 an action is clipped, and there the policy would stop exploring.
    saturation: {func: action_l2, weight: -0.15}
    action_rate: {func: action_rate_l2, weight: -0.02}
  terminations:
    lost: {func: object_lost, params: {hand: *hand, distance: 0.4}}
  events:
    object: {func: ResetRoot, params: {robot: object, pose: {x: [-0.07, 0.07], y: [-0.1, 0.1], yaw: [-3.14, 3.14]}}}
  randomization:
    # Of two geoms, the larger friction counts, so the object's and the pads' move separately.
    friction: {field: geom_friction, entity: object, shared: true, range: [0.5, 1.0], strong: [0.3, 1.2]}
    pad_friction: {field: geom_friction, names: .*_pad, shared: true, range: [0.8, 1.2], strong: [0.4, 1.5]}
    density: {field: pseudo_inertia, entity: object, range: [-0.1, 0.1], strong: [-0.35, 0.35]}
    gains: {field: kp, operation: scale, range: [0.9, 1.1], strong: [0.7, 1.3]}
  metrics:
    success: {func: object_at_goal, reduce: last, params: {radius: 0.03}}
    goal_distance: {func: object_goal_distance, reduce: last}

fleet: {num_envs: 1024}
train: {iterations: 600}
algo: {steps: 6, minibatches: 4, init_std: 0.7, gamma: 0.95, target_kl: 0.02, entropy_weight: 0.002}
