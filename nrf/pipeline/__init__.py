"""The commands as functions. Only here do the method, the solvers and the files meet."""
