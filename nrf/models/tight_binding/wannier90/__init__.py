"""The files of Wannier90 as a model."""
