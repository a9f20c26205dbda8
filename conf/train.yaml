# Later entries win, so a task tunes the algorithm and an experiment tunes the task.
# `schema` holds every key's default; see `mjfleet train --cfg job`.
defaults:
  - schema
  - backend: pool
  - fleet: local
  - randomization: default
  - algo: ppo
  - logger: wandb
  - eval: null
  - scene: null # chosen by the task
  - variants: null # likewise
  - task: go1_flat
  - preset: null
  - optional preset/by_task: ${preset}_${task}
  - experiment: null
  - _self_
