"""The Rice–Mele–Hubbard chain in a mean field that is frozen, or that follows the state."""
