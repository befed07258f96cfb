"""Every estimator, and `fit`, under every transformation."""

import pytest

from tests.child import abort, in_child
from tests.evaluation import transformations
from tests.support import quick_if

QUICK = {
    "p = 0": ["batches", "sharding", "export", "strictness"],
    "quantile": ["export"],
}
CASES = [
    quick_if(check in QUICK.get(subject, ()), subject, check)
    for subject in transformations.SUBJECTS
    for check in transformations.CHECKS
]


@pytest.mark.parametrize(("subject", "check"), CASES)
def test_transformation(subject, check):
    in_child(transformations.run, subject, check)


def test_an_abort_fails_one_test_alone():
    with pytest.raises(pytest.fail.Exception, match="died"):
        in_child(abort)
    assert in_child(sum, [1, 2]) == 3
