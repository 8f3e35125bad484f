"""Good solutions, without a proof."""
