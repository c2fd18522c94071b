"""Telemetry and commands: how other processes follow and steer a run."""
