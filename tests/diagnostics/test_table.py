import sys

import numpy as np
import pytest

from mcjax.diagnostics import Summary, summary
from tests.diagnostics.chains import autoregression


@pytest.mark.parametrize("num_draws", [100, 101])
def test_names_and_moments(num_draws):
    draws = np.exp(autoregression(0, (4, num_draws, 5), 0.5))
    table = summary({"layer": {"b": draws[..., 0]}, "theta": draws[..., 1:].reshape(4, -1, 2, 2)})
    assert table.names == ["layer.b", "theta[0,0]", "theta[0,1]", "theta[1,0]", "theta[1,1]"]
    pooled = draws.reshape(-1, 5)
    np.testing.assert_allclose(table["mean"], pooled.mean(axis=0))
    np.testing.assert_allclose(table["sd"], pooled.std(axis=0, ddof=1))
    for percent in (5, 50, 95):
        np.testing.assert_allclose(table[f"{percent}%"], np.percentile(pooled, percent, axis=0))
    assert table.to_pandas().loc["theta[0,1]", "rhat"] == table["rhat"][2]


def test_printed_digits_suit_each_row():
    scales = np.array([1, 1e-20, 1e20, 1e-3, 1e4, 1e-4])
    table = summary(autoregression(0, (4, 100, 6), 0) * scales + [0, 0, 0, 1e3, 0, 1e10])
    lines = str(table).splitlines()
    assert len({len(line) for line in lines}) == 1
    printed = np.array([line.split()[1:6] for line in lines[1:]], float)
    exact = np.array(list(table.columns.values())[:5]).T
    assert (np.abs(printed - exact) < 0.06 * scales[:, None]).all()
    assert lines[1].split()[2] == f"{table['sd'][0]:.{2 + (table['sd'][0] < 1)}f}"


def test_degenerate_rows():
    draws = autoregression(0, (3, 21, 2), 0)
    draws[..., 0], draws[0, 0, 1] = 0.1, np.nan
    constant, broken = (line.split()[1:] for line in str(summary(draws)).splitlines()[1:])
    assert constant == ["0.1", "0", "0.1", "0.1", "0.1", *["nan"] * 4]
    assert broken == ["nan"] * 9


def test_long_tables_keep_the_worst_rows():
    draws = autoregression(0, (4, 100, 300), 0)
    draws[..., 20:60] = 0
    draws[0, :, 123] += 5
    draws[0, 0, 200] = np.nan
    table = summary(draws)
    for text in (str(table), table._repr_html_()):
        assert all(part in text for part in ("x[0]", "x[123]", "x[200]", "x[299]", "of 300 rows"))
        assert text.count("x[") < 40
    assert len(table.to_string(max_rows=None).splitlines()) == 301


def test_names_stay_plain_text():
    table = Summary(["<b>&", "a\nb"], {"<i>": [1, 2]})
    assert "&lt;b&gt;&amp;" in table._repr_html_()
    assert "<i>" not in table._repr_html_()
    assert len(str(table).splitlines()) == 3


def test_mistakes_are_explained(monkeypatch):
    table = Summary(["a"], {"mean": [1]})
    with pytest.raises(KeyError, match="The columns are mean"):
        table["a"]
    with pytest.raises(ValueError, match="one value for each"):
        Summary(["a"], {"mean": [1, 2]})
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        table.to_pandas()


def test_names_choose_rows_in_the_order_asked():
    draws = autoregression(0, (4, 50, 4), 0.5)
    draws = {"a": draws[..., :2], "ab": draws[..., 2], "c": draws[..., 3]}
    table = summary(draws, ["c", "a"])
    assert table.names == ["c", "a[0]", "a[1]"]
    np.testing.assert_allclose(table.to_pandas(), summary(draws).to_pandas().loc[table.names])
    with pytest.raises(ValueError, match="names has 'b'"):
        summary(draws, "b")
