"""Files to checked tables, given a schema. Nothing here knows a model."""
