"""The seam to the operating system: `timing` and `processes` each choose their side."""
