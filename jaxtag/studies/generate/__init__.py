"""Stage 2 of a study: the design's table, the true values, and replicates drawn from them."""
