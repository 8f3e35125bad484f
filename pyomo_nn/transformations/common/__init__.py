"""What the four plugins share: options, the order of work, and their records."""
