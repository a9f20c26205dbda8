# TensorBoard's events in the run's folder, and no wandb. It needs the `tensorboard` extra.
tensorboard: true
mode: disabled
