"""What follows a run: the terminal, and wandb."""
