# The sizes of FastSAC for G1 walking, as UniLab runs it on a GPU with fleet.num_envs=2048.
func: sac
actor: {hidden: [512, 256, 128]}
critic: {hidden: [768, 384, 192]}
steps: 1
batch_size: 8192
replay_ratio: 32.0
replay_size: 1048576 # 512 steps of each world
warm_up: 20480
actor_every: 4
learning_rate: 3e-4
gamma: 0.97
tau: 0.125
