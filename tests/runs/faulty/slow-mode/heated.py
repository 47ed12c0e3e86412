def rhs(y, f):
    x, v, heat = y
    return [v, f - 0.4 * v - x * (1 + heat) - 0.2 * x**3, 1e-9 * (x**2 - heat)]
