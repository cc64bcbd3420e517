"""DMFMX as its equations read, a period and a block at a time, for a matrix series with no gaps."""

import numpy as np

SMOOTHING_RATES = (0.1, 0.02, 0.4, 1.0)


def mean_before(x, weights, rate, t):
    shares = weights[:t] * (1 - rate) ** np.arange(t)[::-1]
    return shares @ x[:t] / shares.sum() if t else x[0]


def discounts(sizes, limit):
    return np.array([max(limit / size, 1e-3) if size > limit else 1 for size in sizes])


def innovation_sizes(x):
    return np.array([np.mean((x[t] - mean_before(x, np.ones(len(x)), 0.15, t)) ** 2) for t in range(len(x))])


def calendar_regression(z, design, penalties, leniency):
    length, weights = len(z), np.ones(len(z))
    differences, recency = np.diff(np.eye(length), axis=0), 0.5 ** (np.arange(length)[::-1] / 1000)
    for _ in range(2):
        level = np.linalg.inv(np.diag(weights) + 25 * differences.T @ differences) @ np.diag(weights)
        y, x = z - level @ z, design - level @ design
        weighted = x.T @ np.diag(weights * recency)
        projection = np.linalg.inv(weighted @ x + np.diag(penalties)) @ weighted
        residuals = y - x @ projection @ y
        sizes = np.mean(residuals**2, axis=1)
        weights = discounts(sizes, 2 * leniency * np.median(sizes))
    return (
        projection @ y,
        np.sum(projection**2, axis=1),
        np.diag(projection @ x) / length,
        residuals * np.sqrt(weights / weights.mean())[:, None],
    )


def persistence_of(target, features, weights, step):
    """One regression for all the cells of a block; features are (T, 3, cells)."""
    gram = sum(w * f @ f.T for w, f in zip(weights, features))
    cross = sum(w * f @ y for w, f, y in zip(weights, features, target))
    penalties = 10 * np.diag(gram) + 0.3 * step**0.5 * sum(w * y @ y for w, y in zip(weights, target))
    return np.linalg.solve(gram + np.diag(penalties) / len(target) / target.shape[1] ** 0.5, cross)


def ridge_by_leaving_one_out(x, y, weights):
    x, y = np.sqrt(weights)[:, None] * x, np.sqrt(weights)[:, None] * y

    def ridge(share, rows):
        penalty = share * np.sum(x**2) / x.shape[1] * np.eye(x.shape[1])
        return np.linalg.solve(x[rows].T @ x[rows] + penalty, x[rows].T @ y[rows])

    def error(share):
        return sum(np.sum((y[t] - x[t] @ ridge(share, np.arange(len(x)) != t)) ** 2) for t in range(len(x)))

    return ridge(min((0.1, 0.3, 1, 3, 10, 100), key=error), slice(None))


def forecast(y, design, penalties, ranks):
    """Of the periods that the design has beyond y."""
    (length, *shape), z = y.shape, np.sqrt(y + 3 / 8).reshape(len(y), -1)
    leniency, lost = 1 + (50 * length / y.sum()) ** 2, 0
    effects, variances, leverages, residuals = calendar_regression(z, design[:length], penalties, leniency)

    matrices = residuals.reshape(y.shape)
    covariances = sum(m @ m.T for m in matrices), sum(m.T @ m for m in matrices)
    turn = np.kron(*(np.linalg.eigh(covariance)[1][:, ::-1] for covariance in covariances))
    kinds = [
        tuple(0 if i == 0 else 1 if i < rank else 2 for i, rank in zip(cell, ranks))
        for cell in np.ndindex(*shape)
    ]
    blocks = {kind: [cell for cell, own in enumerate(kinds) if own == kind] for kind in set(kinds)}
    core = [cell for cell, kind in enumerate(kinds) if 2 not in kind]

    effects, noise = effects @ turn, np.mean((residuals @ turn) ** 2, axis=0)
    for effect, variance, leverage in zip(effects, variances, leverages):
        for block in blocks.values():
            kept = 1 - 1 / max(np.mean(effect[block] ** 2 / (variance * noise[block])), 1)
            effect[block] *= kept
            lost += 2 * kept * (1 - kept) * leverage * len(block) / len(kinds)

    x = z @ turn - design[:length] @ effects
    weights = discounts(innovation_sizes(x), 5 * leniency * np.median(innovation_sizes(x)))
    means = np.array([[mean_before(x, weights, r, t) for r in SMOOTHING_RATES] for t in range(length + 1)])
    path = []
    for step, row in enumerate(design[length:], start=1):
        expected, errors, error_weights = one_step(x, means, weights, blocks, core, step, leniency)
        errors, recent = (errors @ turn.T)[-100:], error_weights[-100:]
        dispersion = (recent @ errors**2 + 0.1) / (recent @ poisson_variance(z[-100:] - errors) + 0.1)
        root = np.maximum((expected + row @ effects) @ turn.T, 0)
        path.append(
            (np.maximum(root**2 - 3 / 8, 0) + (1 + lost) * dispersion * poisson_variance(root)).reshape(shape)
        )
    return np.array(path)


def poisson_variance(root):
    return (1 - np.exp(-1.8 * np.maximum(root**2 - 3 / 8, 0))) / 4


def one_step(x, means, weights, blocks, core, step, leniency):
    """Regress each period on the means of `step` periods before. Return the forecast, errors and weights."""
    length, cells = x.shape
    cutoffs = np.array([max(t - step + 1, 0) for t in range(length)])
    spreads = means[:, 1:] - means[:, :1]
    target, features = x - means[cutoffs, 0], spreads[cutoffs]
    recency = 0.5 ** (np.arange(length)[::-1] / 300) * (cutoffs >= 3)
    persistence = np.empty((3, cells))
    for _ in range(2):
        for block in blocks.values():
            found = persistence_of(target[:, block], features[..., block], recency * weights, step)
            persistence[:, block] = found[:, None]
        errors = target - np.sum(persistence * features, axis=1)
        sizes = np.sum(errors**2, axis=1)
        weights = discounts(sizes, 2 * leniency * np.median(sizes))

    expected = means[-1, 0] + np.sum(persistence * spreads[-1], axis=0)
    for kind, block in blocks.items():
        if 2 not in kind:
            fast = features[:, 1:, core].reshape(length, -1)
            interactions = ridge_by_leaving_one_out(fast, errors[:, block], recency * weights)
            expected[block] += spreads[-1][1:, core].ravel() @ interactions / step**0.5
    return expected, errors, weights
