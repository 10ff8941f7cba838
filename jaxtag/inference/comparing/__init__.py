"""Fits side by side: their weights, tests and averages."""
