"""What steps solve on the side: around a solution, on one block, and for one choice."""
