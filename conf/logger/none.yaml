# No wandb. The run's folder still has all metrics.
mode: disabled
