"""Ion Torrent's raw 1.wells files."""
