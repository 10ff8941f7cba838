"""Tables of returns in other shapes than the one that the models take."""
