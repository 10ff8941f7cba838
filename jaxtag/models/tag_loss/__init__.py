"""Brattey and Cadigan (1998): tag loss from double tags."""
