"""Whether a file still holds what was written, and what its users have added."""
