# @package _global_
# Rewards are per second here and per step in Gymnasium, so each weight is Gymnasium's over the control period.
scene:
  entities:
    robot: {file: "${oc.env:GYMNASIUM_MODELS}/half_cheetah.xml"}
task:
  name: half_cheetah
  substeps: 5
  episode_length_s: 50.0
  actions:
    motors: {func: ControlAction, params: {clip: 1.0}}
  observations:
    actor:
      terms:
        pose: {func: planar_terms.pose}
        velocity: {func: joint_vel}
  rewards:
    forward: {func: planar_terms.forward_speed, weight: 20.0}
    effort: {func: action_l2, weight: -2.0}
  events:
    start: {func: ResetJoints, params: {position: [-0.1, 0.1], velocity: [-0.17, 0.17]}}
  metrics:
    speed: {func: planar_terms.forward_speed}
fleet: {num_envs: 256}
train: {env_steps: 999_000, checkpoint_every: 200}
