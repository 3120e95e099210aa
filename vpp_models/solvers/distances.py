"""Deviations from target values, added to a live HiGHS model so that a solve can minimise them."""

import highspy
import numpy as np
from scipy import sparse

from vpp_models.base import Floats, Ints
from vpp_models.solvers.highs import check_highs_status


def add_distances(
    highs: highspy.Highs, rows: sparse.csr_array, target: Floats, *, only_under: bool = False
) -> Ints:
    """Add the deviations of `rows` under and over `target`, and return their columns.

        row + under - over = target

    All the `under` columns come first. With `only_under`, the others are not returned.
    """
    count = len(target)
    first_column = highs.getNumCol()
    check_highs_status(highs.addVars(2 * count, np.zeros(2 * count), np.full(2 * count, np.inf)))
    widened = sparse.csr_array((rows.data, rows.indices, rows.indptr), shape=(count, first_column))
    identity = sparse.eye_array(count)
    added = sparse.csr_array(sparse.hstack([widened, identity, -identity]))
    check_highs_status(
        highs.addRows(count, target, target, added.nnz, added.indptr, added.indices, added.data)
    )
    return first_column + np.arange(count if only_under else 2 * count)
