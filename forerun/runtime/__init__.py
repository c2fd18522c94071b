"""The clock, the loop, and the two processes that run and record it."""
