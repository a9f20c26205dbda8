"""Where a policy breaks: episode matrices, their statistics, reports and playback."""
