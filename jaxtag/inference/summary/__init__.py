"""Fits and comparisons told answer first, for the screen and the report."""
