"""The sampled plant as roots in z, and its inverses."""
