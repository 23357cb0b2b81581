"""The estimators, as methods of a design."""

from sqlsurvey.facade.base import DesignBase


class EstimatorMethods(DesignBase):
    pass
