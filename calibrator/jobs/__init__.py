"""The jobs on files. Each is what one command does, as a function over the engine."""
