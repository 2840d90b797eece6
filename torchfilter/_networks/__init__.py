"""Parts for neural networks."""
