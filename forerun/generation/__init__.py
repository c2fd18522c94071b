"""Writes a plan's controller as C, and checks what it wrote."""
