"""Everything decided before a run: may be slow, allocate and raise."""
