"""A periodic ring of an interacting chain, with every state kept."""
