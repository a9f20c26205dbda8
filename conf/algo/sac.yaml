# Soft actor-critic, at sizes that suit a learner on one CPU core.
func: sac
