# Soft actor-critic, at sizes that suit a learner on one CPU core.
func: sac
actor: {hidden: [128, 128], activation: relu}
critic: {hidden: [256, 256], activation: relu}
