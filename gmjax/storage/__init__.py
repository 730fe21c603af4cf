"""The file format, `save` and `load`."""
