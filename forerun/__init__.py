"""Real-time feedforward and feedback control for plants with unstable zeros."""
