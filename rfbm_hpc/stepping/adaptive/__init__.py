"""The walk that takes a block of 2^level steps at once wherever that cannot matter."""
