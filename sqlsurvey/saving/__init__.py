"""A design as readable JSON, with Parquet files beside it for rows that have no other home."""

from sqlsurvey.saving.document import is_saved_design
from sqlsurvey.saving.tables import saved_inputs

__all__ = ["is_saved_design", "saved_inputs"]
