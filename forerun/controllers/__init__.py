"""The compiled per-tick laws. Each is a struct, a builder that allocates, and a step."""
