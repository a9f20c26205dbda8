# MuJoCo Menagerie's Go1 in place of ours, with the same pose and servos.
defaults:
  - go1_plane
  - _self_

entities:
  robot:
    spec_fn: null
    menagerie: unitree_go1
    own_actuators: false
    collision_bodies: .._calf
sensors:
  feet: {geom_names: "[FR][RL](_foot.*)?"}
