"""The methods that change a design's weights, and look at them."""

from sqlsurvey.facade.base import DesignBase
from sqlsurvey.language.arguments import Names
from sqlsurvey.results.table import Table


class WeightingMethods(DesignBase):
    def weights(self, keep: Names = ()) -> Table:
        """The `keep` columns and the final `weight` of each row, in the source's order.

        >>> ss.Design({"id": [1, 2]}, fpc="10").weights(keep="id").to_pylist()
        [{'id': 1, 'weight': 5.0}, {'id': 2, 'weight': 5.0}]
        """
        sample = self._sample
        return self._per_row(sample.rows.filtered(sample.subset), keep, {"weight": sample.weight})
