"""Following the edits of a transformed model: find them, take rows back, and formulate again."""
