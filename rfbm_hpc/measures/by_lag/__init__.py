"""What is measured against the lag between two steps of one path."""
