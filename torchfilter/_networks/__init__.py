"""Parts for neural networks, written in the public interface alone."""
