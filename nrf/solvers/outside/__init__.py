"""Talking to an outside program: job folders going out, and trace files coming back."""
