"""Brattey and Cadigan (1998): stock size from the returns and catches of a pulse fishery."""
