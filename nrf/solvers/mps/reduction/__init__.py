"""An infinite chain, reduced to the few levels that its first-order states span."""
