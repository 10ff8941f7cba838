"""Stage 4 of a study: run the replicates in pieces, store them, and measure performance."""
