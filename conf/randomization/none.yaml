# The task's terms are off. Evaluation can still sweep them.
enabled: false
