# One policy from a pool actor and a Warp actor. They share the worlds equally, unless a group
# states its own num_envs. A group also takes actors, cpus, gpus and resources.
groups:
  - {backend: {name: pool}, num_envs: null}
  - {backend: {name: warp}, num_envs: null}
