"""Generated tables in the layouts that people bring, each with the arguments that suit it."""

import json
import random

GROUPS = [
    ["tea", "milk", "scones", "jam", "honey", "butter"],
    ["saw", "nails", "glue", "tape", "drill", "paint"],
    ["kibble", "litter", "lead", "bowl", "treats", "collar"],
]
GOODS = [item for group in GROUPS for item in group]
TOWNS = ["Leeds", "York", "Bath", "Hull", "Derby", "Ely", "Wells", "Truro"]
NAMES = ["James", "Thomas", "Ann", "Lee", "Scott", "Maria", "Grace", "Kim", "Ola", "Ivan"]
SCALE = ["Strongly agree", "Agree", "Neutral", "Disagree", "Strongly disagree"]
WORDS = "the service was very good bad slow and I we liked it not really food staff price".split()  # noqa: SIM905
ROWS = 120


def generated(rows=ROWS, seed=0):
    """Two dictionaries by name: tables of other shapes with their arguments, and plain tables."""
    rng = random.Random(seed)
    pick, whole = rng.choice, rng.randint
    baskets = [rng.sample(GROUPS[n % 3], whole(2, 5)) for n in range(rows)]
    flat = [(n, item) for n, basket in enumerate(baskets) for item in basket]
    mixed = rng.sample(flat, len(flat))

    def table(**columns):
        return {name: [make(n) for n in range(rows)] for name, make in columns.items()}

    def lines(pairs, **columns):
        return {name: [make(*pair) for pair in pairs] for name, make in columns.items()}

    def each(names, make):
        return table(**dict.fromkeys(names, make))

    def numbered(stem, count):
        return [f"{stem}{j + 1}" for j in range(count)]

    def cells(write):
        return table(order=lambda n: n + 1, things=lambda n: write(baskets[n]))

    def places(names):
        return {c: [(b + [None] * 5)[j] for b in baskets] for j, c in enumerate(names)}

    def matrix(held, none):
        return {item: [held() if item in b else none for b in baskets] for item in GOODS}

    def town(*_):
        return pick(TOWNS)

    def age(*_):
        return whole(18, 80)

    def address(_):
        flat = [f"Flat {whole(1, 4)}"] * (rng.random() < 0.3)
        street = f"{whole(1, 90)} {pick(NAMES)} Road"
        return ", ".join([*flat, street, town(), *["UK"] * (rng.random() < 0.5)])

    def prose(_):
        clauses = (" ".join(rng.sample(WORDS, whole(2, 6))) for _ in range(whole(1, 3)))
        return ", ".join(clauses)

    listed = "--key order --item things --split things"
    customer = table(customer=lambda n: f"C{n}")
    shaped = {
        "lines": (
            lines(
                flat, OrderID=lambda n, _: n, ProductName=lambda _, i: i, Qty=lambda *_: whole(1, 9)
            ),
            "--key OrderID --item ProductName",
        ),
        "lines in no order": (
            lines(mixed, user_id=lambda n, _: n, movie_id=lambda _, i: GOODS.index(i), stars=age),
            "--key user_id --item movie_id",
        ),
        "lines with names of no help": (
            lines(flat, a=lambda n, _: f"K{n}", b=lambda _, i: i, c=lambda n, _: TOWNS[n % 8]),
            "--key a --item b",
        ),
        "lines with codes, names and guests": (
            lines(
                flat,
                line_id=lambda n, i: f"{n}-{GOODS.index(i)}",
                invoice_no=lambda n, _: None if n == 7 else n,
                customer_id=lambda n, _: n // 3,
                sku=lambda _, i: f"S{GOODS.index(i)}",
                product_name=lambda _, i: i,
                category=lambda _, i: "abc"[GOODS.index(i) // 6],
            ),
            "--key invoice_no --item product_name --skip-null-keys",
        ),
        "commas": (cells(", ".join), listed),
        "bars": (cells("|".join), listed),
        "sorted": (cells(lambda basket: ",".join(sorted(basket))), listed),
        "pluses": (cells(" + ".join), listed),
        "json": (cells(json.dumps), listed),
        "python": (cells(repr), listed),
        "postgres": (cells(lambda basket: "{" + ",".join(basket) + "}"), listed),
        "multiple answers": (
            table(town=town, owns=lambda n: ";".join(t for t in "abcd" if rng.random() < 0.5)),
            "--split owns",
        ),
        "item columns": (
            customer | places(numbered("Product ", 5)) | table(town=town),
            "--key customer --item 'Product 1,Product 2,Product 3,Product 4,Product 5' "
            "--attributes town",
        ),
        "item columns in words": (
            places(["first", "second", "third", "fourth", "fifth"]),
            "--item first,second,third,fourth,fifth",
        ),
        "flags": (matrix(lambda: True, False), "--matrix"),
        "letters": (matrix(lambda: "t", "?"), "--matrix"),
        "counts": (customer | matrix(lambda: whole(1, 9), 0), "--key customer --matrix"),
        "spend": (
            customer | matrix(lambda: whole(100, 999) / 100, None) | table(town=town),
            "--key customer --matrix --attributes town",
        ),
    }
    plain = {
        "likert": each(numbered("Q", 8), lambda _: pick(SCALE)),
        "two answers": each(numbered("item", 2), lambda _: pick(SCALE)) | table(town=town),
        "scale items": each(numbered("item", 10), lambda _: whole(1, 7)),
        "mild symptoms": each(numbered("phq", 9), lambda _: pick([0, 0, 0, 1, 1, 2, 3])),
        "medical flags": each("abcdefgh", lambda _: int(rng.random() < 0.2)) | table(age=age),
        "even flags": each("abcdefgh", lambda _: whole(0, 1)),
        "rankings": dict(
            zip(
                numbered("rank", 6),
                zip(*(rng.sample(TOWNS[:6], 6) for _ in range(rows)), strict=True),
                strict=True,
            )
        ),
        "journeys": dict(
            zip(
                ("from", "to"),
                zip(*(rng.sample(TOWNS, 2) for _ in range(rows)), strict=True),
                strict=True,
            )
        ),
        "addresses": table(address=address, town=town, age=age),
        "names": table(
            name=lambda _: (
                ", ".join(rng.sample(NAMES, 2))
                if rng.random() < 0.2
                else f"{town()}, {pick(NAMES)}"
            ),
            age=age,
        ),
        "prose": table(comment=prose, town=town),
        "hedges": table(a=lambda _: pick(["Yes", "Yes, often", "No", "No, never"]), town=town),
        "dates": table(
            day=lambda _: f"March {whole(1, 28)}, 2024",
            us=lambda _: f"{whole(1, 12)}/{whole(1, 12)}/24",
            town=town,
        ),
        "amounts": table(
            pay=lambda _: f"{whole(1, 10**7):,}",
            rate=lambda _: f"{whole(0, 9)},{whole(0, 9)}",
            town=town,
        ),
        "pressures": table(bp=lambda _: f"{whole(90, 140)}/{whole(60, 100)}", town=town),
        "places": table(at=lambda _: f"({rng.random():.2f}, {rng.random():.2f})", town=town),
        "records": table(data=lambda _: json.dumps({"a": whole(1, 3), "b": town()}), town=town),
        "log": table(
            time=lambda n: f"2024-01-01 10:{n // 60 % 60:02}:{n % 60:02}",
            level=lambda _: pick(["INFO", "WARN", "ERROR"]),
            host=lambda n: f"web{n // 40}",
            path=lambda _: "/" + "/".join(rng.sample(WORDS, whole(1, 3))),
            message=lambda _: f"took {whole(1, 30)} ms, status={pick([200, 404])}; {pick(WORDS)}",
        ),
        "panel": table(
            country=lambda n: f"Land {n // 6}",
            year=lambda n: 2000 + n % 6,
            gdp=lambda _: rng.random(),
        ),
        "visits": table(
            patient_id=lambda n: n // 3,
            ward=town,
            doctor=lambda _: pick(NAMES),
            mood=lambda _: pick(SCALE),
            bp=age,
        ),
        "sorted by age": table(age=lambda n: 18 + n // 4, town=town, job=lambda _: pick(NAMES)),
        "sorted by age, narrow": table(
            age=lambda n: 18 + n // 4, town=town, pay=lambda _: rng.random()
        ),
        "counts of orders": table(
            orders=lambda _: whole(1, 30), product=lambda _: pick(GOODS), age=age
        ),
        "one product an order": table(
            order_id=lambda n: n, product=lambda _: pick(GOODS), town=town
        ),
        "kinds of customer": table(
            customer=lambda _: pick(["Member", "Normal", "Staff"]),
            product=lambda _: pick(GOODS),
            town=town,
        ),
        "years": table(country=lambda n: f"Land {n}")
        | each(["2019", "2020", "2021"], lambda _: whole(0, 5000)),
        "numbered": each("0123", lambda _: whole(0, 3)),
    }
    return shaped, plain
