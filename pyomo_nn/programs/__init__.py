"""Linear and mixed-integer programs as arrays, the LP helper, and cuts."""
