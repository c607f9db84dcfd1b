"""The choices and defaults that the commands show and the API uses. Nothing here is slow to import."""

METHODS = ("auto", "fixed", "ffcm", "chain", "context")
TABLE_METHODS = ("fixed", "ffcm")  # these call with the threshold table, and need a model only for qualities
EXPORT_FORMATS = ("thresholds", "lookup", "torrent")
CONTEXT_LIMIT = 30.0
MAX_QUALITY = 41  # vsearch clamps or refuses higher ones unless told otherwise
