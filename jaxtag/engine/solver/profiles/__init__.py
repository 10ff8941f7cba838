"""Profile likelihoods, and the limits and tests that come from them."""
