"""What the pictures say, and that their parts keep clear of each other."""

import io
import itertools

import numpy as np
import pytest

import jaxjd as jd

FLAT = jd.BlackScholes(0.2)


def drawn(quotes, **options):
    figure = jd.plot.smiles(jd.calibrate(FLAT, quotes), quotes, **options)
    figure.draw_without_rendering()
    return figure


def test_smiles_keep_their_legend_and_strikes_apart_and_count_their_expiries():
    options = jd.European(np.linspace(88_000, 112_000, 7), np.arange(1, 13)[:, None] / 12)
    figure = drawn(jd.Quotes(options, jd.Market(100_000), implied_vol=0.2))
    assert figure.get_suptitle().startswith("9 of the 12 expiries")
    (legend,) = figure.legends
    for panel in figure.axes:
        assert not legend.get_window_extent().overlaps(panel.get_tightbbox())
        boxes = [label.get_window_extent() for label in panel.get_xticklabels()]
        assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


@pytest.mark.parametrize(
    ("delta", "atm"), [("spot", "forward"), ("adjusted forward", "delta neutral")]
)
def test_a_currencys_smiles_are_by_tenor_and_delta(delta, atm):
    run = "Tenor,ATM,25D RR,25D BF,10D RR,10D BF\n1W,10,-1,0.3,-2,1\n3M,10,-1,0.3,-2,1\n2Y,11,-1,0.3,-2,1"
    market = {"spot": 1.25, "rate": 0.03, "dividend": 0.05}
    figure = drawn(
        jd.read_quotes(io.StringIO(run), **market, delta=delta, atm=atm, butterfly="smile")
    )
    assert [panel.get_title() for panel in figure.axes] == ["1W", "3M", "2Y"]
    for panel in figure.axes:
        assert [x.get_text() for x in panel.get_xticklabels()] == [
            "10P",
            "25P",
            "ATM",
            "25C",
            "10C",
        ]


def test_a_heat_map_has_its_values():
    figure = jd.plot.scenario_grid([[-31_400, -900], [0, 2_000]], spots=[-0.1, 0.1], vols=[0, 0.05])
    assert [x.get_text() for x in figure.axes[0].texts] == ["-31.4k", "0.0k", "-0.9k", "2.0k"]
