# MuJoCo Warp: on a GPU if there is one, and otherwise on one core for each actor.
name: warp
