"""The commands as functions. Only here do the protocols, the solvers and the files all meet."""
