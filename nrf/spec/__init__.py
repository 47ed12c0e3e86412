"""The TOML spec: its keys, how it is read and written, and what is said when it is wrong."""
