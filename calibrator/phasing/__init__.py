"""Calling of Ion Torrent signals that still hold phasing."""
