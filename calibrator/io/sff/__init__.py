"""Standard Flowgram Format (SFF) files."""
