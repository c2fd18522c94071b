"""Exact inverses of sampled plants with any number of inputs and outputs."""
