"""Myers, Barrowman and Hoenig (1995): F and theta from a single release."""
