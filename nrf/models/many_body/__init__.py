"""Interacting spins, fermions, electrons and bosons on a lattice."""
