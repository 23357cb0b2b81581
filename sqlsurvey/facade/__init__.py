"""The public design classes: thin, documented methods that delegate."""
