"""Motion clips: their files, the checks that they were read right, and their bodies' paths."""
