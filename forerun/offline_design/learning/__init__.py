"""What is learned from repeated trials: a tape, a better model, or feedforward gains."""
