"""The Student t model of flow signals, and how it is fitted to a run's own reads."""
