"""A mixture to one with more and narrower components."""
