"""The fleet as an environment of Gymnasium or rsl_rl."""
