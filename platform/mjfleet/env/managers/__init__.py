"""One for each section of a task: it binds that section's terms, and calls them."""
