"""Maximum likelihood for a batch: estimates, errors, statuses and profiles."""
