"""Works out a first task from a robot's model."""
