"""The functional-derivative method: which fields to apply, and how their traces become χ.

It knows no model, no solver and no file.
"""
