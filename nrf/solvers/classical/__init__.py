"""`classical`: spins as a product state, each site in the mean field of the others."""
