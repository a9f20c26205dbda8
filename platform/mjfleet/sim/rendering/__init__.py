"""Images and rays from MuJoCo Warp's batch renderer. It needs only `qpos`, so it serves every backend."""
