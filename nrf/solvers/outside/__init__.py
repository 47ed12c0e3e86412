"""The user's own code as a solver: a Python function, a program, or job folders."""
