"""The drawing of every figure."""
