"""Tuning and learning, which work on a plant with one output."""
