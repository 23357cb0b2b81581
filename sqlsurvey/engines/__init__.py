"""The only code that holds a connection."""
