"""One sparse form of the MIP, the cut loop, and a file per solver."""
