"""The sets that the plots draw, and their shadows on two or three axes."""
