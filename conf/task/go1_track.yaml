# @package _global_
# The Go1 follows a dance that is made by code, or the clips of motion.file.
defaults:
  - tracking
  - _self_
  - override /scene: go1_plane

motion: {func: mjfleet_tasks.go1_clips.dance}

task:
  name: go1_track
  terminations:
    height: {params: {limit: 0.15}}

train: {iterations: 200}
