# @package _global_
# For `mjfleet optimize`: the weight and the size of the club's head, together with the swing.
defaults:
  - override /task: putt

task:
  randomization:
    weight: {field: payload, names: head, range: [0.0, 0.6]}
    size: {field: geom_size, names: head, operation: scale, range: [0.6, 1.6], steps: 6}
optimize: {terms: [weight, size], controller: sequence, knots: 16, measure: distance, episodes: 2, population: 48}
