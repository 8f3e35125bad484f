"""The loop that runs the steps of a solve, and the record that they share."""
