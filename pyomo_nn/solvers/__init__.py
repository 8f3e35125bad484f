"""`solve` and `relaxation_bound`: a line of `steps`, around one of the `backends`."""
