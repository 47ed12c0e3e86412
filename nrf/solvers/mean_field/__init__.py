"""Fermions on any lattice, in a mean field that is frozen or that follows the state."""
