"""Errors and intervals, by each method, and their correction for overdispersion."""
