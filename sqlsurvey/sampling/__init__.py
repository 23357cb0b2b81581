"""Selection of samples inside the engine. Replicates are one more key, so a study selects as draw does."""
