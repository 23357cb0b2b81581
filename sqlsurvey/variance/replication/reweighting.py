"""Redo a sample's adjustments in every replicate."""

from sqlsurvey.errors import DesignError
from sqlsurvey.structure.sample import Sample


def in_step(sample: Sample) -> Sample:
    """The sample, with replicates that have been through all of its adjustments."""
    if sample.replicates is None:
        return sample
    if sample.adjustments:
        raise DesignError("The adjustments of this design cannot be redone in replicates.")
    return sample
