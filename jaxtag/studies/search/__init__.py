"""The design search: its goals, the best design by approximation, and its confirmation."""
