"""Arguments, size limits and statuses."""
