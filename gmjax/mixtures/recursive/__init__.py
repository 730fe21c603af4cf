"""The recursive splitting behind `RecursiveAGSF` and `transform`."""
