"""What one step does: wall rules, forces and starts."""
