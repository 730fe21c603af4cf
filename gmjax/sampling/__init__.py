"""From a mixture to points."""
