"""Several transformations side by side, on one model or on many."""
