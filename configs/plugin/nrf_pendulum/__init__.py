"""A model and a solver for nrf, from outside it."""
