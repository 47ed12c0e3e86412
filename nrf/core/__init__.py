"""The vocabulary that every layer shares. It knows no model, solver or protocol."""
