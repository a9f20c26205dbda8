# A hand of primitive shapes, palm up. The object's shapes come from the `variants` group.
option: {timestep: 0.01, integrator: implicitfast, flag_island: false}
entities:
  robot:
    spec_fn: mjfleet_tasks.hand.spec
    init_state: # cupped, and clear of the object
      joint_pos: {.fj0: 0.0, .fj1: 0.8, .fj2: 0.9, .fj3: 0.7, thj0: 1.0, thj1: 0.6, thj2: 0.6, thj3: 0.8}
    own_actuators: false
    actuators:
      fingers: {joint_names: .*, kp: 3.0, kd: 0.1, effort_limit: 0.7}
    sites:
      grasp: {body: palm, pos: [0.045, 0.0, -0.015]}
  object:
    init_state: {pos: [0.0, 0.015, 0.013]}
sensors:
  fingers: {type: contact, entity: robot, body_names: .._distal, against_bodies: object/.*}
