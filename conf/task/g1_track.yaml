# @package _global_
# The whole Unitree G1 follows the clips of motion.file.
defaults:
  - tracking
  - _self_
  - override /scene: g1_plane

task:
  name: g1_track
  commands:
    motion:
      params:
        anchor: torso_link
        bodies: [pelvis, torso_link, .*_(hip_roll|knee|ankle_roll|shoulder_roll|elbow|wrist_yaw)_link]

train: {iterations: 800}
algo:
  actor: {hidden: [256, 128]}
  critic: {hidden: [256, 128]}
