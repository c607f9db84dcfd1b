"""The choices and defaults that the commands show and the API uses. Nothing here is slow to import."""

EXPORT_FORMATS = ("thresholds", "lookup", "torrent")
CONTEXT_LIMIT = 30.0
MAX_QUALITY = 41  # Unless told otherwise, vsearch clamps or refuses higher qualities.
