# A pole on a cart.
option: {timestep: 0.01}
entities:
  robot:
    spec_fn: mjfleet_tasks.cartpole.spec
    init_state:
      joint_pos: {hinge: 3.14159} # hanging
    actuators:
      cart: {type: motor, joint_names: slider, effort_limit: 10.0}
