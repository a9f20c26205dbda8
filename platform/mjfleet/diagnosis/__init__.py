"""What `mjfleet check` tries: actions, randomization, the initial pose and the physics settings."""
