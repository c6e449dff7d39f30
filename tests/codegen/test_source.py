import re

from nsemgen.compiler import generate
from tests import models


def test_source_names_its_rows_and_follows_the_formula():
    source = generate(models.cir(), "fitted").source
    assert "kappa = w[ROW_kappa + i]" in source
    assert not re.search(r"w\[\d", source)
    assert re.findall(r"# (\d)\. ", source) == ["1", "2", "3", "4"]
