"""What an actuator is, the ones that a config adds, and control laws that run outside MuJoCo."""
