from tests.many_body import chain, exchange, term, zeeman

TERMS = [
    *exchange([0.3, 0.4, 0.5], [0, 1]),
    term(0.3, "Sx Sx", [0, 0]),
    *zeeman((0.3, 0.2, 0.4), 2),
]

CASES = {
    "classical": (chain("spin-1", (0.0, 0.5), terms=TERMS), {"kind": "classical", "damping": 0.05}),
}
