"""From evidence and a prior to calls, qualities and rewritten signals."""
