"""The run folder and its files, and the places where evolutions run."""
