seed: 1
backend:
  name: pool
  device: auto
  nconmax: null
  njmax: null
  contact_matches: null
  grow: true
fleet:
  num_envs: 8
  actors: 2
  groups: []
  inline: true
  address: null
  wait_s: 300.0
  queue: false
  timeout_s: null
  replace_s: 60.0
  retries: 5
  learners: null
  learner_cpus: 1
  colocate: false
  overlap: true
  balance_every: null
algo:
  actor:
    hidden:
    - 16
    activation: silu
  critic:
    hidden:
    - 16
    activation: silu
  init_std: 0.6
  steps: 8
  epochs: 2
  minibatches: 2
  learning_rate: 0.001
  target_kl: 0.015
  gamma: 0.97
  lam: 0.95
  clip: 0.2
  entropy_weight: 0.005
  max_grad_norm: 1.0
  device: cpu
  bf16: null
train:
  iterations: 1
  checkpoint_every: 25
  objective: episode/return
run:
  dir: run_format_1_layout
  resume: false
  keep_checkpoints: 1
