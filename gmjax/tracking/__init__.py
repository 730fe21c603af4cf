"""Many targets: births, association, and the trackers."""
