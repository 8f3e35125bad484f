"""Arrays to Pyomo, and the way back from a row to its source."""
