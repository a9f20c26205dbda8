"""One entity's model: loaded, edited, made light for physics, and given its initial state."""
