"""Two copies of the probe, and a scan of their delay."""
