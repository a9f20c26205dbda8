# The same episodes on CPU MuJoCo and on MuJoCo Warp.
backends: [pool, warp]
