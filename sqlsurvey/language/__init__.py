"""Expressions, queries and formulas as sqlglot trees. No I/O on data."""
