from gam_fourier import Fourier

from gam_core.testing import check


def test_contract():
    check(Fourier)
    check(Fourier, k=5, xt={"period": 24})
