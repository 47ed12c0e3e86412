"""Interacting electrons and spins."""
