# MuJoCo Menagerie's Unitree G1 on a plane. Only its feet collide.
option: {timestep: 0.005, integrator: implicitfast, flag_island: false}
terrain: {type: plane}
entities:
  robot:
    menagerie: unitree_g1
    init_state:
      pos: [0.0, 0.0, 0.77]
      joint_pos:
        .*_hip_pitch_joint: -0.3
        .*_knee_joint: 0.6
        .*_ankle_pitch_joint: -0.3
        .*_elbow_joint: 0.8
        left_shoulder_roll_joint: 0.2
        right_shoulder_roll_joint: -0.2
    collision_bodies: .*_ankle_roll_link
    own_actuators: false
    actuators:
      hips: {joint_names: ".*_hip_.*|waist_.*", kp: 150.0, kd: 4.0, effort_limit: 88.0, armature: 0.02}
      knees: {joint_names: .*_knee_joint, kp: 200.0, kd: 5.0, effort_limit: 139.0, armature: 0.025}
      ankles: {joint_names: .*_ankle_.*, kp: 40.0, kd: 2.0, effort_limit: 50.0, armature: 0.01}
      arms: {joint_names: ".*_(shoulder|elbow|wrist)_.*", kp: 40.0, kd: 2.0, effort_limit: 25.0, armature: 0.005}
sensors:
  feet: {type: contact, entity: robot, body_names: .*_ankle_roll_link}
