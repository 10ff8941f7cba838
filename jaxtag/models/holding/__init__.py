"""Brattey and Cadigan (1998): tagging mortality and initial tag loss from fish held in pens."""
