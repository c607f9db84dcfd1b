"""The measurements of docs/results.md. ``python -m benchmarks FOLDER`` renews them all."""
