"""Every way to store a block, wherever the rows are."""

import pytest

from gam_core.paths.dense import DensePath
from gam_core.paths.qr import QRPath
from gam_core.paths.residence import Held, Streamed
from gam_core.testing import check
from gam_paths.discrete_path import DiscretePath
from gam_paths.jax_path import JaxPath
from gam_sparse.path import SparsePath


@pytest.mark.parametrize("residence", [Held, Streamed])
@pytest.mark.parametrize("named", [DensePath, SparsePath, DiscretePath, JaxPath, QRPath])
def test_any_storage_goes_with_any_residence(named, residence):
    class Pair(residence):
        name = "pair"
        estimate, storage, solver = named.estimate, named.storage, named.solver

    check(Pair, chunk_size=("rows", 70))
