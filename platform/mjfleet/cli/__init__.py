"""The edge: commands, Hydra, progress and wandb."""
