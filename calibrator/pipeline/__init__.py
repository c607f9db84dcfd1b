"""Kept only so that pickles from version 0.1 still load."""
