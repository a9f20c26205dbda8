"""From a command line and YAML files to plain data."""
