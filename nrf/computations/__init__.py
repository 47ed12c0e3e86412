"""The one pipeline, and its two kinds of computation: evolutions, and the sums of a formula."""
