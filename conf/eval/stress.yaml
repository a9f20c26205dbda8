# Searches all randomization terms and variants for the mildest conditions under which the policy fails.
episodes: 32
stress: {episodes: 256, findings: 2, repeats: 4, failure_rate: 0.5}
