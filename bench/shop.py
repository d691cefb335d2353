"""A shop's order lines, as a .duckdb or .csv file: `python -m bench.shop FILE [ORDERS]`."""

import sys
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.csv

#: Why people come to the shop, how often, and what they buy then, likeliest first.
MISSIONS = {
    "breakfast": (
        22,
        "coffee, orange juice, croissants, jam, cereal, yogurt, honey, oats, tea, bagels",
    ),
    "pasta night": (
        18,
        "spaghetti, passata, parmesan, basil, olive oil, garlic, red wine, olives, pesto",
    ),
    "baby": (14, "nappies, baby wipes, formula, baby food, rusks, nappy cream, bibs, cotton wool"),
    "barbecue": (
        12,
        "charcoal, sausages, burger buns, beer, ketchup, corn cobs, steaks, coleslaw, ice",
    ),
    "baking": (11, "flour, sugar, baking powder, vanilla, cocoa, icing, yeast, sprinkles, raisins"),
    "cleaning": (
        10,
        "sponges, bleach, bin bags, dish soap, gloves, polish, laundry powder, mop heads",
    ),
    "pets": (8, "cat food, cat litter, dog biscuits, flea drops, chew toy, bird seed, pet shampoo"),
    "curry": (5, "basmati rice, naan, coconut milk, ginger, lentils, coriander, chutney, chillies"),
}
STAPLES = ["milk", "bread", "eggs", "bananas", "butter", "carrier bag"]


def order_lines(orders: int, seed: int = 0) -> pa.Table:
    """In no order. Most lines belong to the order's mission; the rest are staples or whims."""
    rng = np.random.default_rng(seed)
    weights = np.array([weight for weight, _ in MISSIONS.values()])
    ranges = [products.split(", ") for _, products in MISSIONS.values()]
    products = [product for group in (*ranges, STAPLES) for product in group]
    sizes = np.array([len(group) for group in ranges])

    order = np.repeat(np.arange(orders), 3 + rng.poisson(4, orders))
    mission = rng.choice(len(ranges), orders, p=weights / weights.sum())[order]
    rank = (rng.random(len(order)) ** 1.5 * sizes[mission]).astype(int)
    kind = rng.random(len(order))
    product = (np.cumsum(sizes) - sizes)[mission] + rank
    product = np.where(
        kind < 0.20, sizes.sum() + rng.integers(len(STAPLES), size=len(order)), product
    )
    product = np.where(kind < 0.05, rng.integers(len(products), size=len(order)), product)
    lines = {
        "order_id": 100_001 + order,
        "product": pa.array(products).take(product),
        "quantity": rng.geometric(0.6, len(order)).astype(np.int16),
    }
    shuffled = rng.permutation(len(order))
    dearness = np.repeat([*rng.uniform(1.5, 7, len(ranges)), 1.5], [*sizes, len(STAPLES)])
    lines["price"] = (dearness * rng.uniform(0.5, 1.5, len(products))).round(2)[product]
    online = rng.random(orders)[order] < rng.uniform(0.05, 0.7, len(ranges))[mission]
    lines["channel"] = pa.array(["store", "online"]).take(online.astype(np.int8))
    return pa.table(lines).take(shuffled)


def main(path: str, orders: str = "500000") -> None:
    lines = order_lines(int(orders))
    if path.endswith(".csv"):
        pyarrow.csv.write_csv(lines.sort_by("order_id"), path)
    else:
        with duckdb.connect(Path(path)) as connection:
            connection.register("generated", lines)
            connection.execute("CREATE OR REPLACE TABLE order_lines AS FROM generated")
    print(f"Wrote {len(lines):,} lines of {int(orders):,} orders to {path}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
