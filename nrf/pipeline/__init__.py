"""The commands as functions, each in a file of its name, and the `Result` that they share."""
