"""Sums that are exact in any order, and the estimates that come of them."""
