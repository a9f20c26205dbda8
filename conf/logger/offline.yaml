# wandb, into files for a later `wandb sync`.
mode: offline
