"""Beyond the paper, in NumPy: a network as arrays, bounds on it over boxes, and its hull."""
