"""The mathematics, in NumPy: domains, disjunctions as arrays, rows and separators."""
