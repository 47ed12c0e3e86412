"""A regular package, so that the `tests` which UFSS installs does not hide it."""
