"""Simulations and designs told answer first, for the screen and the report."""
