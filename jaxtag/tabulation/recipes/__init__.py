"""From joined records to each kind of model's table."""
