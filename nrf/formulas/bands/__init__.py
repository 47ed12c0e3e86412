"""χ̄ of free electrons at any order, as a sum over k points."""
