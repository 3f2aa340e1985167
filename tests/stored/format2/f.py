def fit(data):
    return {"first": data[0], "last": data[-1]}


def both(data):
    if data[0] > 1:
        raise ValueError("too large")
    return {"estimate": data.mean(), "sign": "up" if data[1] > 0 else "=down"}
