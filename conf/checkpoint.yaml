# For eval, play and export-scene. Here `schema` also holds the checkpoint's task, scene and
# randomization, unless the command line chooses another.
defaults:
  - schema
  - backend: pool
  - fleet: local
  - logger: wandb
  - eval: null
  - randomization: null
  - scene: null
  - variants: null
  - task: null
  - experiment: null
  - _self_
