"""Finds PIDs or cascades with notches for a wanted bandwidth or wanted margins."""
