"""The anharmonic oscillator, which pins every sign and factor."""
