"""One run of a solver's branch and bound, and what we add to its tree."""
