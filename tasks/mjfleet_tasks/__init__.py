"""The robots, props and terms of the shipped tasks."""
