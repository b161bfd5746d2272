"""What is measured against time."""
