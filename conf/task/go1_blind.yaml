# @package _global_
# go1_rough with what a real Go1 senses: no height scan and no linear velocity. The critic keeps both.
defaults:
  - go1_rough
  - _self_

task:
  name: go1_blind
  observations:
    actor:
      terms: {base_lin_vel: null, scan: null}
    critic:
      terms:
        base_lin_vel: {func: base_lin_vel}
        scan: {func: height_scan, clip: [-0.5, 0.5], params: {offset: 0.3}}

algo:
  actor: {recurrent: gru}
