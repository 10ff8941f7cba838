"""Myers and Hoenig (1996): gear selectivity from many tagging experiments."""
