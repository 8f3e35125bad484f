"""The four plugins, a file each, and beneath them the Pyomo work that they share."""
