"""Free electrons on a lattice."""
