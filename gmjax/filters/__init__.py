"""The filters, their common interface, and the driver that runs them."""
