"""Where evolutions run."""
