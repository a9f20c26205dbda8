# @package _global_
# The wheeled Go1 with motors on its wheels, whose torques the policy sets.
defaults:
  - override /task: go1_wheeled

scene:
  entities:
    robot:
      actuators:
        wheels: {type: motor, kd: 0.0}
task:
  actions:
    wheels: {func: ControlAction, params: {scale: 1.5}} # N m
