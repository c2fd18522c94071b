"""The least worst error within a preactuation time and the limits."""
