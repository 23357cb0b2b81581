"""Tables in an engine, and how users' inputs become them."""
