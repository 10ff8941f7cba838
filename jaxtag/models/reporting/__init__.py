"""Brattey and Cadigan (1998): the reporting rate from high-reward tags."""
