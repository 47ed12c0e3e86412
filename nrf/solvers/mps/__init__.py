"""An infinite chain, by time-evolving block decimation from TeNPy's iDMRG ground state."""
