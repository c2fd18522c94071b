"""What is done with a run while it goes: steering it, and recording it from afar."""
