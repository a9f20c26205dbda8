# @package scene.entities.object
# One cube.
variants:
  cube: {spec_fn: mjfleet_tasks.props.block, params: {size: [0.04, 0.04, 0.04], mass: 0.1, color: [0.85, 0.25, 0.2]}}
