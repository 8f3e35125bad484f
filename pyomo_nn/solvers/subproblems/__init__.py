"""Small MIPs that steps solve on the side: around a solution, and on one block."""
