# The Go1 on six kinds of rough ground, in six rows of rising difficulty.
defaults:
  - go1_plane
  - _self_

terrain:
  type: generator
  rows: 6
  max_init_terrain_level: 0
  curriculum: {distance: 1.5}
  patches:
    bumps: {type: noise, range: [0.02, 0.12], width: 0.2}
    hill: {type: slope, range: [0.05, 0.4]}
    hollow: {type: slope, range: [-0.05, -0.4]}
    stairs_down: {type: stairs, range: [0.02, 0.1], width: 0.4}
    stairs_up: {type: stairs, range: [-0.02, -0.1], width: 0.4}
    blocks: {type: obstacles, range: [0.02, 0.12], width: 0.5}
sensors:
  scan: {type: height_scan, entity: robot, size: [1.0, 0.5], resolution: 0.125}
