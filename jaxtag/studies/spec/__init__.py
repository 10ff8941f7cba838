"""Stage 1 of a study: its settings, and the scenarios that they expand to."""
