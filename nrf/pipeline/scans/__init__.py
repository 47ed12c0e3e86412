"""Scans: each command goes through the points, which are ordinary runs."""
