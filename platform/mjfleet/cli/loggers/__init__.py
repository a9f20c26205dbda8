"""What follows a run: the terminal, wandb and TensorBoard."""
