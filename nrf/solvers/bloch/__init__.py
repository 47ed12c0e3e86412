"""Free electrons. `equation` is the plain form; the kernels are tested against it."""
