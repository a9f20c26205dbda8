# A Go1 of primitive shapes, on a plane.
option: {timestep: 0.005, integrator: implicitfast, flag_island: false} # one robot is one island
terrain: {type: plane}
entities:
  robot:
    spec_fn: mjfleet_tasks.go1.spec
    init_state:
      pos: [0.0, 0.0, 0.31]
      joint_pos:
        .R_hip_joint: -0.2 # a wide and long stance, against tipping over when the command reverses
        .L_hip_joint: 0.2
        F._thigh_joint: 0.7
        R._thigh_joint: 1.03
        .._calf_joint: -1.65
    actuators: # the torque limits are Unitree's; the knee has an extra 1.5:1 reduction
      hips: {joint_names: ".*_(hip|thigh)_joint", kp: 35.0, kd: 0.5, effort_limit: 23.7, armature: 0.005}
      knees: {joint_names: ".*_calf_joint", kp: 35.0, kd: 0.5, effort_limit: 35.55, armature: 0.01}
sensors:
  feet: {type: contact, entity: robot, geom_names: ".._foot.*"}
