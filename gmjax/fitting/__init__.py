"""From points to a mixture."""
