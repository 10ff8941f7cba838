"""Stage 3 of a study: the models fitted to each replicate, and their tests."""
