"""Who steps which particle, and when to checkpoint and stop."""
