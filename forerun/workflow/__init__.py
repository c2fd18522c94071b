"""What the commands do, as functions: the layer that knows both design and run."""
