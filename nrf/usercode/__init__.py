"""Users' own code: loading it, calling it, sending it to workers, and testing it for a change."""
