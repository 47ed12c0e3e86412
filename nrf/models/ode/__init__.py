"""A user's own equation of motion, given only by its right-hand side."""
