# For `ray job submit --working-dir .`: puts the submitted tree ahead of any installed mjfleet.
env_vars:
  PYTHONPATH: platform:tasks
excludes: [/.git, /.venv, /docs, /runs, /evals, /tests]
