"""Likelihoods, solvers and batching. Nothing here knows about fish."""
