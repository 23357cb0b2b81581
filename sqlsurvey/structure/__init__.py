"""Stages, strata and population corrections, and the weighted sample built on them."""
