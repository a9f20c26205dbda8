# @package _global_
defaults: [hopper, _self_]

scene:
  entities:
    robot: {file: "${oc.env:GYMNASIUM_MODELS}/walker2d_v5.xml"}
task:
  name: walker2d
  terminations:
    fell: {params: {height: [0.8, 2.0], max_pitch: 1.0}}
