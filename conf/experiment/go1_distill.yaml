# @package _global_
# A blind student of a go1_rough run, which algo.teacher names. The teacher reads the critic's group.
defaults:
  - override /task: go1_blind
  - override /algo: distill

scene:
  terrain: {max_init_terrain_level: null} # the teacher can show it every row from the start
fleet: {num_envs: 512}
train: {iterations: 200}
algo:
  actor: {recurrent: gru}
