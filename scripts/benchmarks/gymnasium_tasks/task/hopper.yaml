# @package _global_
defaults: [half_cheetah, _self_]

scene:
  entities:
    robot: {file: "${oc.env:GYMNASIUM_MODELS}/hopper.xml"}
task:
  name: hopper
  substeps: 4
  episode_length_s: 8.0
  observations:
    actor:
      terms:
        velocity: {clip: [-10.0, 10.0]}
  rewards:
    forward: {weight: 125.0}
    effort: {weight: -0.125}
    healthy: {func: alive, weight: 125.0}
  terminations:
    fell: {func: planar_terms.unhealthy, params: {height: [0.7, .inf], max_pitch: 0.2}}
  events:
    start: {params: {position: [-0.005, 0.005], velocity: [-0.005, 0.005]}}
