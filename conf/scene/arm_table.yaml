# An arm over a table. The object's shapes come from the `variants` group.
option: {timestep: 0.01, integrator: implicitfast}
terrain: {type: plane, friction: 0.5}
entities:
  robot:
    spec_fn: mjfleet_tasks.arm.spec
    init_state: # pointing straight down, 12 cm above the table
      joint_pos: {shoulder: 0.55, elbow: 1.55, wrist: 1.0416, .*_finger: 0.05}
    actuators:
      upper: {joint_names: waist|shoulder|elbow, kp: 900.0, kd: 45.0, effort_limit: 60.0, armature: 0.2}
      lower: {joint_names: forearm|wrist|flange, kp: 200.0, kd: 8.0, effort_limit: 15.0, armature: 0.05}
      fingers: {joint_names: .*_finger, kp: 300.0, kd: 15.0, effort_limit: 20.0, armature: 0.1}
  object:
    init_state: {pos: [0.42, 0.0, 0.0]}
sensors:
  fingers: {type: contact, entity: robot, body_names: .*_finger, against_bodies: object/prop}
