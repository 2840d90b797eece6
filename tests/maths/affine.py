import torchfilter as tf


class Affine(tf.Manifold):
    """A user's own manifold on which paths are straight."""

    def exp(self, x, v):
        return x + v

    def log(self, x, y):
        return y - x

    def transport(self, x, y, v):
        return v + 0 * (x + y)
