"""What exists in a world: entities, terrain, sensors and actuators, and their names as indices."""
