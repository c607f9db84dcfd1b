"""What sequence to expect before a read's own signals are seen."""
