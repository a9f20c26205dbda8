# Small networks, which suit a learner on CPU.
actor: {hidden: [128, 128]}
critic: {hidden: [128, 128]}
