"""From records with one row a fish to the table of any model."""
