"""From a function of one data set to compiled code that runs over many."""
