"""Fits to transient data, such as steps and moves, and to several inputs and outputs."""
