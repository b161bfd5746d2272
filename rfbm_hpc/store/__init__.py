"""The result file, which is also the checkpoint."""
