"""Likelihoods, solvers and batching. Nothing here knows about fish."""

# Every model imports the engine first, so this fingerprints the code that is about to be loaded.
from jaxtag.engine.backend import sources as sources
