"""The compiled engine: policy iteration and stationary distributions, without a matrix."""
