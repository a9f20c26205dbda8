# @package _global_
# A club on a weak motor sends a ball as far as it can. experiment=putt_design searches its head and its swing.
scene:
  option: {timestep: 0.005, integrator: implicitfast}
  terrain: {type: plane}
  entities:
    robot:
      spec_fn: mjfleet_tasks.putt.club
      actuators:
        motor: {type: motor, joint_names: swing, effort_limit: 0.4}
    object:
      spec_fn: mjfleet_tasks.putt.ball
      init_state: {pos: [0.09, 0.0, 0.03]}

task:
  name: putt
  substeps: 8
  episode_length_s: 3.0
  actions:
    motor: {func: ControlAction, params: {scale: 0.4, clip: 1.0}}
  observations:
    actor:
      terms:
        angle: {func: joint_pos_rel}
        speed: {func: joint_vel}
        ball: {func: root_pos, params: {robot: object}}
  rewards:
    distance: {func: mjfleet_tasks.putt.distance, weight: 1.0}
  randomization:
    grass: {field: geom_friction, entity: object, axes: [roll], operation: scale, range: [0.9, 1.1]}
  metrics:
    distance: {func: mjfleet_tasks.putt.distance, reduce: last}
