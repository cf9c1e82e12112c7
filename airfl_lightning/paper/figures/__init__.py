"""The figures of `airfl reproduce`."""
