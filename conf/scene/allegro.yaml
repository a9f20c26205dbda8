# MuJoCo Menagerie's right Allegro Hand in place of ours, with the same pose and servos.
defaults:
  - hand
  - _self_

option: {noslip_iterations: 0} # which Warp lacks
entities:
  robot:
    spec_fn: null
    menagerie: wonik_allegro/right_hand
sensors:
  fingers: {body_names: .._tip}
