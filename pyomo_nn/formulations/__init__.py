"""The paper's results, in NumPy: disjunctions as arrays, rows and separators."""
