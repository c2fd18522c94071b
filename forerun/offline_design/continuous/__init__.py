"""The stable inverse in continuous time, and its lifting to frames of held inputs."""
