"""Selection of samples inside the engine. Replicates are one more key, so a draw and a study share all SQL."""
