seed: 1
backend:
  name: pool
  device: auto
  nconmax: null
  njmax: null
  contact_matches: null
  grow: true
fleet:
  num_envs: 6
  actors: 2
  groups: []
  inline: true
  address: null
  wait_s: 300.0
  queue: false
  timeout_s: null
  replace_s: 60.0
  retries: 5
  learners: null
  learner_cpus: 1
  colocate: false
  overlap: false
  balance_every: null
algo:
  actor:
    hidden:
    - 8
    activation: silu
  critic:
    hidden:
    - 8
    activation: silu
  init_std: 0.7
  steps: 6
  epochs: 5
  minibatches: 4
  learning_rate: 0.001
  target_kl: 0.02
  gamma: 0.95
  lam: 0.95
  clip: 0.2
  entropy_weight: 0.002
  max_grad_norm: 1.0
  device: auto
  bf16: null
train:
  iterations: 2
  checkpoint_every: 25
  objective: episode/return
run:
  dir: run
  resume: false
  keep_checkpoints: 3
task:
  name: lift
  substeps: 4
  episode_length_s: 0.2
  commands:
    goal:
      func: UniformCommand
      params:
        ranges:
          x:
          - 0.34
          - 0.5
          y:
          - -0.1
          - 0.1
          z:
          - 0.12
          - 0.22
  actions:
    arm:
      func: DifferentialIkAction
      params:
        hand:
          name: robot
          site_names: grasp
          joint_names: waist|shoulder|elbow|forearm|wrist|flange
        scale: 0.04
        workspace:
        - - 0.25
          - 0.6
        - - -0.2
          - 0.2
        - - 0.02
          - 0.3
    gripper:
      func: GripperAction
      params:
        robot:
          joint_names: .*_finger
        closed: -0.01
        open: 0.06
  observations:
    actor:
      terms:
        hand:
          func: site_pos
          params:
            robot:
              site_names: grasp
        fingers:
          func: joint_pos_rel
          params:
            robot:
              joint_names: .*_finger
        touch:
          func: contacts
          params:
            sensor: fingers
        to_object:
          func: hand_to_object
          noise: 0.002
          params:
            hand:
              name: robot
              site_names: grasp
        to_goal:
          func: object_to_goal
          noise: 0.002
        last_action:
          func: last_action
          clip:
          - -1.0
          - 1.0
  rewards:
    approach:
      func: hand_near_object
      weight: 1.0
      params:
        hand:
          name: robot
          site_names: grasp
        std: 0.15
    surround:
      func: hand_near_object
      weight: 1.0
      params:
        hand:
          name: robot
          site_names: grasp
        std: 0.03
    grasp:
      func: grasped
      weight: 1.0
    lift:
      func: lifted
      weight: 3.0
      params:
        height: 0.06
    carry:
      func: carried_near_goal
      weight: 5.0
      params:
        std: 0.2
    arrive:
      func: carried_near_goal
      weight: 2.0
      params:
        std: 0.04
    saturation:
      func: action_l2
      weight: -0.15
    action_rate:
      func: action_rate_l2
      weight: -0.02
  terminations:
    lost:
      func: object_lost
      params:
        hand:
          name: robot
          site_names: grasp
        distance: 0.4
  events:
    object:
      func: ResetRoot
      params:
        robot: object
        pose:
          x:
          - -0.07
          - 0.07
          y:
          - -0.1
          - 0.1
          yaw:
          - -3.14
          - 3.14
  randomization:
    friction:
      field: geom_friction
      entity: object
      shared: true
      range:
      - 0.5
      - 1.0
      strong:
      - 0.3
      - 1.2
    pad_friction:
      field: geom_friction
      names: .*_pad
      shared: true
      range:
      - 0.8
      - 1.2
      strong:
      - 0.4
      - 1.5
    density:
      field: pseudo_inertia
      entity: object
      range:
      - -0.1
      - 0.1
      strong:
      - -0.35
      - 0.35
    gains:
      field: kp
      operation: scale
      range:
      - 0.9
      - 1.1
      strong:
      - 0.7
      - 1.3
  metrics:
    success:
      func: object_at_goal
      reduce: last
      params:
        radius: 0.03
    goal_distance:
      func: object_goal_distance
      reduce: last
scene:
  option:
    timestep: 0.01
    integrator: implicitfast
  terrain:
    type: plane
    friction: 0.5
  entities:
    robot:
      spec_fn: mjfleet_tasks.arm.spec
      init_state:
        joint_pos:
          shoulder: 0.55
          elbow: 1.55
          wrist: 1.0416
          .*_finger: 0.05
      actuators:
        upper:
          joint_names: waist|shoulder|elbow
          kp: 900.0
          kd: 45.0
          effort_limit: 60.0
          armature: 0.2
        lower:
          joint_names: forearm|wrist|flange
          kp: 200.0
          kd: 8.0
          effort_limit: 15.0
          armature: 0.05
        fingers:
          joint_names: .*_finger
          kp: 300.0
          kd: 15.0
          effort_limit: 20.0
          armature: 0.1
    object:
      init_state:
        pos:
        - 0.42
        - 0.0
        - 0.0
      variants:
        cube:
          spec_fn: mjfleet_tasks.props.block
          params:
            size:
            - 0.04
            - 0.04
            - 0.04
            mass: 0.1
            color:
            - 0.85
            - 0.25
            - 0.2
        brick:
          spec_fn: mjfleet_tasks.props.block
          params:
            size:
            - 0.06
            - 0.035
            - 0.03
            mass: 0.3
            color:
            - 0.55
            - 0.3
            - 0.2
        nut:
          spec_fn: mjfleet_tasks.props.prism
          params:
            sides: 6
            radius: 0.025
            height: 0.03
            mass: 0.2
            color:
            - 0.5
            - 0.55
            - 0.6
        barrel:
          spec_fn: mjfleet_tasks.props.barrel
          params:
            sides: 6
            radius: 0.024
            height: 0.05
            mass: 0.04
            color:
            - 0.95
            - 0.7
            - 0.1
        step:
          spec_fn: mjfleet_tasks.props.step
          params:
            size:
            - 0.045
            - 0.04
            - 0.04
            mass: 0.12
            color:
            - 0.2
            - 0.6
            - 0.35
        channel:
          spec_fn: mjfleet_tasks.props.channel
          params:
            size:
            - 0.05
            - 0.04
            - 0.04
            wall: 0.012
            mass: 0.08
            color:
            - 0.2
            - 0.4
            - 0.85
        wedge:
          spec_fn: mjfleet_tasks.props.prism
          params:
            sides: 3
            radius: 0.03
            height: 0.04
            mass: 0.1
            color:
            - 0.6
            - 0.3
            - 0.7
        tile:
          spec_fn: mjfleet_tasks.props.block
          params:
            size:
            - 0.055
            - 0.055
            - 0.015
            mass: 0.06
            color:
            - 0.1
            - 0.65
            - 0.7
        pyramid:
          spec_fn: mjfleet_tasks.props.prism
          params:
            sides: 4
            radius: 0.035
            height: 0.045
            taper: 0.2
            mass: 0.15
            color:
            - 0.9
            - 0.45
            - 0.6
      held_out:
      - wedge
      - tile
      - pyramid
  sensors:
    fingers:
      type: contact
      entity: robot
      body_names: .*_finger
      against_bodies: object/prop
randomization:
  enabled: true
  width: 0.25
  schedule: []
  adr:
    probability: 0.5
    episodes: 32
    widen_above: 0.8
    narrow_below: 0.4
    step: 0.25
eval:
  episodes: 100
  variants: all
  backends: []
  sweep: {}
  thresholds: {}
  confidence: 0.95
  worst: 8
  video: false
  batch: 128
  every: null
logger:
  mode: disabled
  project: mjfleet
  entity: null
  name: null
  group: null
  tags: []
  artifacts: true
  timeout_s: 20.0
