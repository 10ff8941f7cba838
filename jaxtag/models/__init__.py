"""The biology: a folder for each model. A new model also gets a line in `registry.py`."""
