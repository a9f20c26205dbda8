# For a legged robot: from ice to rubber, with up to its own weight on its back.
episodes: 20
sweep:
  friction: [0.1, 0.2, 0.4, 0.8, 1.6]
  payload: [0.0, 3.0, 6.0, 9.0, 12.0]
