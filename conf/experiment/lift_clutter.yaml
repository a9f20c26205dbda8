# @package _global_
# Two topologies in one run: a lone object, and a block between two others.
# Worlds also shift toward the shapes that fail most.
defaults:
  - override /task: lift

scene:
  entities:
    object:
      mixed_topologies: true
      variants:
        clutter:
          spec_fn: mjfleet_tasks.props.block_in_clutter
          params: {size: [0.04, 0.04, 0.04], mass: 0.1, color: [0.85, 0.25, 0.2]}
      assignment: {clutter: 3.0}
      curriculum: {every: 20, strength: 0.5}
