"""A periodic cluster of an interacting lattice, with every state kept or reduced to a few."""
