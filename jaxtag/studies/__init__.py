"""Design and power studies."""
