"""Cadigan and Brattey (1999): exploitation and movement among regions, season by season."""
