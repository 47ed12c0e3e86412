"""Lindblad's equation for a few levels."""
