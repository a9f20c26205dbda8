"""A Warp env step against the bare captured `mujoco_warp.step`, on the same model and states."""

import mujoco_warp
import torch
import warp
from timing import interleave, report

import mjfleet

WORLDS, STEPS = 256, 4


def main() -> None:
    torch.set_num_threads(1)
    env = mjfleet.make_env(mjfleet.load_task("go1_flat"), WORLDS, "warp")
    env.reset()
    env.stagger(env.sim.all_ids)
    action = torch.zeros(WORLDS, env.actions.size, device=env.device)
    bare = mjfleet.make_env(mjfleet.load_task("go1_flat"), WORLDS, "warp")
    engine = bare.sim._main

    def whole() -> None:
        for _ in range(STEPS):
            env.step(action)
        warp.synchronize()

    def physics() -> None:
        for _ in range(STEPS * env.cfg.substeps):
            engine.run(mujoco_warp.step)
        warp.synchronize()

    def align() -> None:
        bare.restore(env.snapshot())
        engine["ctrl"].copy_(env.scene.ctrl)

    seconds = interleave({"align": align, "bare": physics, "env": whole})
    report("Warp env step / bare captured step", seconds["bare"], seconds["env"])


if __name__ == "__main__":
    main()
