"""Posteriors: the entry point, the chains and the result."""
