"""Each algorithm as plainly as it can be written, in float64, for one bin (microphone, frame)."""

import numpy as np


def scaled(x, settings):
    norms = np.sum(np.abs(x) ** settings.p, axis=1) ** (1 / settings.p)
    wanted = x.shape[1] if settings.numerics == "paper" else x.shape[1] ** (1 / settings.p)
    return x * (wanted / norms)[:, None], wanted / norms[0]


def past(x, settings):
    lags = range(settings.delay, settings.delay + settings.taps)
    columns = [np.concatenate([np.zeros(lag), row])[: len(row)] for row in x for lag in lags]
    return np.array(columns).T


def weights(d, settings):
    floor = settings.floor or (1e-8 if settings.numerics == "paper" else 1e-3)
    return (np.abs(d) ** 2 + floor) ** (settings.p / 2 - 1)


def normal_equations(big_x, target, w):
    return big_x.conj().T @ (w[:, None] * big_x), big_x.conj().T @ (w * target)


def loading(a, settings):
    return (0 if settings.numerics == "paper" else 1e-6) * np.trace(a).real * np.eye(len(a))


def wpe(x, settings, usable=1):
    x, gain = scaled(x, settings)
    big_x, d = past(x, settings), x[0]
    for _ in range(settings.iterations):
        a, b = normal_equations(big_x, x[0], weights(d, settings) * usable)
        d = x[0] - big_x @ np.linalg.solve(a + loading(a, settings), b)
    cost = (np.sum(np.abs(d) ** settings.p) / np.sum(np.abs(x[0]) ** settings.p)) ** (
        1 / settings.p
    )
    return d / gain, cost


def fista(a, b, g, taps, sparsity, steps):
    alpha, lam, previous = 1 / np.linalg.eigvalsh(a)[-1], 2 * sparsity * np.abs(b).max(), g
    for j in range(1, steps + 1):
        y = g + j / (j + 3) * (g - previous)
        z = (y - alpha * (a @ y - b)).reshape(-1, taps)
        z[1:] *= np.maximum(1 - alpha * lam / np.linalg.norm(z[1:], axis=1, keepdims=True), 0)
        previous, g = g, z.ravel()
    return g


def group_norms(x, settings, sparsity, steps):
    x, _ = scaled(x, settings)
    big_x = past(x, settings)
    g = np.zeros(big_x.shape[1], complex)
    for _ in range(settings.iterations):
        a, b = normal_equations(big_x, x[0], weights(x[0] - big_x @ g, settings))
        g = fista(a, b, g, settings.taps, sparsity, steps)
    return np.linalg.norm(g.reshape(len(x), -1), axis=1)


def completed_group_norms(x, settings, sparsity, steps):
    output, _ = wpe(x[:1], settings)
    x, gain = scaled(x, settings)
    a, b = normal_equations(past(x, settings), x[0], weights(output * gain, settings))
    block = [slice(m * settings.taps, (m + 1) * settings.taps) for m in range(len(x))]
    first = a[block[0], block[0]]
    inverse = np.linalg.inv(first + loading(first, settings))
    for rows in block[1:]:
        for columns in block[1:]:
            if rows != columns:
                a[rows, columns] = a[rows, block[0]] @ inverse @ a[block[0], columns]
    g = fista(a, b, np.zeros_like(b), settings.taps, sparsity, steps)
    return np.linalg.norm(g.reshape(len(x), -1), axis=1)


def residual(x, subset, settings):
    x, _ = scaled(x, settings)
    big_x = past(x, settings)
    a, b = normal_equations(big_x, x[0], weights(x[0], settings))
    w = weights(x[0] - big_x @ np.linalg.solve(a + loading(a, settings), b), settings)
    a, b = normal_equations(big_x, x[0], w)
    rows = [m * settings.taps + tap for m in subset for tap in range(settings.taps)]
    g = np.linalg.solve((a + loading(a, settings))[np.ix_(rows, rows)], b[rows])
    return 1 - (b[rows].conj() @ g).real / np.sum(w * np.abs(x[0]) ** 2)


def reverberant(bins, microphones, frames, seed=0):
    """Bursts through random decaying filters, as (frequency, microphone, frame)."""
    rng = np.random.default_rng(seed)

    def noise(*shape):
        return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)

    sources, filters = noise(bins, frames) * rng.random(frames) ** 4, noise(bins, microphones, 12)
    heard = [
        [np.convolve(s, h * 0.7 ** np.arange(12))[:frames] for h in each]
        for s, each in zip(sources, filters, strict=True)
    ]
    return np.array(heard) + 0.01 * noise(bins, microphones, frames)


def error(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)
