# CPU MuJoCo, batched over threads.
name: pool
