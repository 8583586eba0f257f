"""What a horizon and many spots cost a large book. These compare jaxjd with itself, not with a peer."""

from argparse import Namespace

import numpy as np

import jaxjd as jd
from benchmarks.exercise import MARKET
from benchmarks.standard import MATURITIES, MODELS, draw_scenarios
from benchmarks.timing import Work, duration, race, table


def run(options: Namespace) -> None:
    rng = np.random.default_rng(0)
    calls = jd.European(100 * np.exp(np.linspace(-0.5, 0.4, 1000) * MATURITIES**0.5), MATURITIES)
    book = jd.Book([(calls, rng.normal(size=calls.strike.shape))])

    def europeans(count: int, horizon: float) -> Work:
        parameters, spots = draw_scenarios("Heston", count)
        return lambda _: jd.scenarios(
            jd.Heston(*parameters.T), book, jd.Market(spots), horizon=horizon
        )

    kou, spots = jd.Kou(*MODELS["Kou"]), rng.uniform(90, 110, 1000)
    puts = jd.Book([(jd.American(np.linspace(80, 120, 100), MATURITIES, "put"), 1.0)])
    works = {
        "10,000 Europeans under 100,000 Heston scenarios": europeans(100_000, 0.0),
        "The same after 10 days, in which 1,000 expire": europeans(100_000, 10 / 365),
        "That under 10,000 scenarios": europeans(10_000, 10 / 365),
        "1,000 American puts of ten maturities under Kou, priced once": lambda _: jd.price(
            kou, puts, MARKET
        ),
        "The same under 1,000 spots": lambda _: jd.scenarios(kou, puts, MARKET.replace(spot=spots)),
    }
    for work in works.values():
        work(0)
    table("Books", ["Work", "Time"], [[name, duration(x)] for name, x in race(works, 1).items()])
