"""The walk that takes every step."""
