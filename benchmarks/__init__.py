"""The measurements that docs/ shows. Run each from the checkout, as ``python -m benchmarks.NAME``."""
