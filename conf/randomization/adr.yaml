# Ranges start narrow, and each end moves by how well the fleet does there.
width: 0.25
adr: {probability: 0.5, episodes: 32, widen_above: 0.8, narrow_below: 0.4, step: 0.25}
