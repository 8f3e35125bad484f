"""A model as arrays and functions: reading it, its scale, and putting a solution back."""
