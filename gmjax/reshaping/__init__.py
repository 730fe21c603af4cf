"""From a mixture to another mixture."""
