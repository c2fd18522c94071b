"""Matplotlib figures. They use no pyplot, so they work in any thread and without a screen."""
