"""From a tolerance to settings, and from a result to its error."""
