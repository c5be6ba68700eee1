import golden
import numpy as np
import pytest


@pytest.mark.filterwarnings("ignore:Set aside")
@pytest.mark.parametrize("case", golden.CASES)
def test_the_numbers_are_those_that_were_recorded(case):
    found = golden.numbers(case)
    with np.load(golden.RECORD) as record:
        recorded = {name: record[name] for name in record if name.startswith(f"{case}: ")}
    assert found.keys() == recorded.keys()
    for name, values in recorded.items():
        if name.endswith("values"):
            # Sums in single precision round differently on processors that cannot fuse a product and a sum.
            np.testing.assert_allclose(found[name], values, rtol=1e-4, atol=5e-5, err_msg=name)
        else:
            assert list(found[name]) == list(values), name
