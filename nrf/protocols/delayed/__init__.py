"""Two or three copies of the probe, and a scan of the first delay."""
