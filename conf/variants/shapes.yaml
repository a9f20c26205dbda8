# @package scene.entities.object
# Six shapes from 40 g to 300 g to train on, and three that only evaluation sees.
variants:
  cube: {spec_fn: mjfleet_tasks.props.block, params: {size: [0.04, 0.04, 0.04], mass: 0.1, color: [0.85, 0.25, 0.2]}}
  brick: {spec_fn: mjfleet_tasks.props.block, params: {size: [0.06, 0.035, 0.03], mass: 0.3, color: [0.55, 0.3, 0.2]}}
  nut: {spec_fn: mjfleet_tasks.props.prism, params: {sides: 6, radius: 0.025, height: 0.03, mass: 0.2, color: [0.5, 0.55, 0.6]}}
  barrel: {spec_fn: mjfleet_tasks.props.barrel, params: {sides: 6, radius: 0.024, height: 0.05, mass: 0.04, color: [0.95, 0.7, 0.1]}}
  step: {spec_fn: mjfleet_tasks.props.step, params: {size: [0.045, 0.04, 0.04], mass: 0.12, color: [0.2, 0.6, 0.35]}}
  channel: {spec_fn: mjfleet_tasks.props.channel, params: {size: [0.05, 0.04, 0.04], wall: 0.012, mass: 0.08, color: [0.2, 0.4, 0.85]}}
  wedge: {spec_fn: mjfleet_tasks.props.prism, params: {sides: 3, radius: 0.03, height: 0.04, mass: 0.1, color: [0.6, 0.3, 0.7]}}
  tile: {spec_fn: mjfleet_tasks.props.block, params: {size: [0.055, 0.055, 0.015], mass: 0.06, color: [0.1, 0.65, 0.7]}}
  pyramid: {spec_fn: mjfleet_tasks.props.prism, params: {sides: 4, radius: 0.035, height: 0.045, taper: 0.2, mass: 0.15, color: [0.9, 0.45, 0.6]}}
held_out: [wedge, tile, pyramid]
