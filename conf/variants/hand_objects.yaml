# @package scene.entities.object
# Five objects of 55 to 75 mm to turn in a hand, and three that only evaluation sees.
variants:
  ball: {spec_fn: mjfleet_tasks.props.ball, params: {size: [0.07, 0.07, 0.07], mass: 0.06, color: [0.85, 0.25, 0.2]}}
  small_ball: {spec_fn: mjfleet_tasks.props.ball, params: {size: [0.06, 0.06, 0.06], mass: 0.04, color: [0.95, 0.7, 0.1]}}
  cube: {spec_fn: mjfleet_tasks.props.block, params: {size: [0.055, 0.055, 0.055], mass: 0.08, color: [0.2, 0.6, 0.35]}}
  can: {spec_fn: mjfleet_tasks.props.prism, params: {sides: 8, radius: 0.033, height: 0.065, mass: 0.1, color: [0.2, 0.4, 0.85]}}
  barrel: {spec_fn: mjfleet_tasks.props.barrel, params: {sides: 6, radius: 0.037, height: 0.06, mass: 0.07, color: [0.55, 0.3, 0.2]}}
  egg: {spec_fn: mjfleet_tasks.props.ball, params: {size: [0.08, 0.06, 0.06], mass: 0.06, color: [0.6, 0.3, 0.7]}}
  brick: {spec_fn: mjfleet_tasks.props.block, params: {size: [0.065, 0.045, 0.05], mass: 0.08, color: [0.1, 0.65, 0.7]}}
  nut: {spec_fn: mjfleet_tasks.props.prism, params: {sides: 5, radius: 0.036, height: 0.05, mass: 0.12, color: [0.9, 0.45, 0.6]}}
held_out: [egg, brick, nut]
