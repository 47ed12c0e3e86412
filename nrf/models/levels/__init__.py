"""A few levels, with or without jumps between them."""
